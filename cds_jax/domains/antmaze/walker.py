"""An ant that walks in whatever direction it is told, trained online with SAC.

The shipped weights come from `python -m cds_jax.domains.antmaze`.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from cds_jax.domains.antmaze.ant import ACTIONS, SECONDS_PER_STEP, AntEnv, uprightness
from cds_jax.domains.antmaze.symmetry import quarter_turns
from cds_jax.domains.collection.online import OnlineSac
from cds_jax.domains.collection.sac import Sac, SacSettings
from cds_jax.storage.paths import writing
from cds_jax.terminal import progress_bar

WEIGHTS = Path(__file__).with_name("walker.npz")
SETTINGS = SacSettings(discount=0.97, environments=32, updates=8)
SENSES = 29


def _turns(bearing: float) -> int:
    return round(bearing / (math.pi / 2)) % 4


def senses(state: np.ndarray, bearing: float) -> np.ndarray:
    """The wanted direction and the state without x and y, turned so that it is about +x."""
    turned = quarter_turns(_turns(bearing))[0] @ state
    angle = bearing - _turns(bearing) * math.pi / 2
    parts = [math.cos(angle), math.sin(angle), turned[2]], 2 * turned[3:7], turned[7:17]
    return np.concatenate([*parts, turned[17:] / 2], dtype=np.float32)


def to_motors(action: np.ndarray, bearing: float) -> np.ndarray:
    """Undoes the turn that `senses` made."""
    return quarter_turns(_turns(bearing))[1] @ action


class FollowBearing(AntEnv):
    """Pays for speed along a changing bearing, and for neither tilting nor turning.

    An ant that has to turn before it can go another way leaves logs in which one action says
    little about where it is going, and offline learners on a CPU get lost on them.
    """

    def __init__(self) -> None:
        super().__init__(None, SENSES)
        self._bearing = 0.0

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict[str, Any]]:
        state, info = super().reset(**kwargs)
        self._bearing = self.np_random.uniform(-math.pi, math.pi)
        return senses(state, self._bearing), info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        before = self.data.qpos[:2].copy()
        state = self.move(to_motors(action, self._bearing))
        dx, dy = (self.data.qpos[:2] - before) / SECONDS_PER_STEP
        along = dx * math.cos(self._bearing) + dy * math.sin(self._bearing)
        across = dy * math.cos(self._bearing) - dx * math.sin(self._bearing)
        # The first entry of the quaternion is the cosine of half the angle from the first pose.
        pose = 2 * float(state[3]) ** 2 - 1
        reward = along - 0.3 * abs(across) + 2 * pose - 1.5
        if self.np_random.random() < 0.03:
            self._bearing = self.np_random.uniform(-math.pi, math.pi)
        fallen = bool(uprightness(state) < 0.3)
        return senses(state, self._bearing), reward, fallen, self.steps >= 200, {}


class Walker:
    """The trained policy: states and bearings in, actions out."""

    def __init__(self, path: Path = WEIGHTS) -> None:
        with np.load(path, allow_pickle=False) as file:
            self._actor = traverse_util.unflatten_dict(dict(file), sep="/")
        self._sac = Sac(SENSES, ACTIONS, SETTINGS)

    def __call__(self, states: np.ndarray, bearings: list[float]) -> np.ndarray:
        actions = np.asarray(self._sac.act(self._actor, np.stack([*map(senses, states, bearings)])))
        return np.stack([*map(to_motors, actions, bearings)])


def train_walker(steps: int, seed: int, path: Path) -> None:
    online, stride = OnlineSac(FollowBearing, SETTINGS, steps, seed), 4_000
    with progress_bar("Training the walker", steps, "step") as bar:
        for _ in range(0, steps, stride):
            online.run(stride)
            bar.set_postfix(reward=online.recent_reward(stride), refresh=False)
            bar.update(stride)
    with writing(path) as scratch:
        np.savez(scratch, **traverse_util.flatten_dict(online.state.actor.params, sep="/"))
