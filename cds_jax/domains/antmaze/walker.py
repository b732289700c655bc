"""An ant that walks in whatever direction it is told, trained online with SAC.

The shipped weights come from `python -m cds_jax.domains.antmaze.walker`.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags
from flax import traverse_util
from tqdm import tqdm

from cds_jax import cli
from cds_jax.collection.online import OnlineSac
from cds_jax.collection.sac import Sac, SacSettings
from cds_jax.domains.antmaze.ant import ACTIONS, SECONDS_PER_STEP, AntEnv, uprightness
from cds_jax.files import writing

WEIGHTS = Path(__file__).with_name("walker.npz")
SETTINGS = SacSettings(discount=0.97, environments=32, updates=8)
SENSES = 29


def senses(state: np.ndarray, bearing: float) -> np.ndarray:
    """The state without x and y, and the wanted direction."""
    direction = math.cos(bearing), math.sin(bearing)
    return np.concatenate(
        [direction, state[2:3], 2 * state[3:7], state[7:17], state[17:] / 2], dtype=np.float32
    )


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
        state = self.move(action)
        dx, dy = (self.data.qpos[:2] - before) / SECONDS_PER_STEP
        along = dx * math.cos(self._bearing) + dy * math.sin(self._bearing)
        across = dy * math.cos(self._bearing) - dx * math.sin(self._bearing)
        # The first entry of the quaternion is the cosine of half the angle from the first pose.
        pose = 2 * float(state[3]) ** 2 - 1
        reward = along - 0.3 * abs(across) + 3 * pose - 2
        if self.np_random.random() < 0.03:
            self._bearing = self.np_random.uniform(-math.pi, math.pi)
        fallen = bool(uprightness(state) < 0.3)
        return senses(state, self._bearing), reward, fallen, self.steps >= 200, {}


class Walker:
    """The trained policy: `senses` in, actions out."""

    def __init__(self, path: Path = WEIGHTS) -> None:
        with np.load(path, allow_pickle=False) as file:
            self._actor = traverse_util.unflatten_dict(dict(file), sep="/")
        self._sac = Sac(SENSES, ACTIONS, SETTINGS)

    def __call__(self, felt: np.ndarray) -> np.ndarray:
        return np.asarray(self._sac.act(self._actor, felt))


def train_walker(steps: int, seed: int, path: Path) -> None:
    online, stride = OnlineSac(FollowBearing, SETTINGS, steps, seed), 4_000
    with tqdm(total=steps, desc="Training the walker", unit="step") as bar:
        for _ in range(0, steps, stride):
            online.run(stride)
            bar.set_postfix(reward=online.recent_reward(stride), refresh=False)
            bar.update(stride)
    with writing(path) as scratch:
        np.savez(scratch, **traverse_util.flatten_dict(online.state.actor.params, sep="/"))


def main(argv: Sequence[str]) -> None:
    train_walker(flags.FLAGS.steps, flags.FLAGS.seed, Path(flags.FLAGS.output))


if __name__ == "__main__":
    flags.DEFINE_integer("steps", 300_000, "Steps in the environment.")
    flags.DEFINE_integer("seed", 0, "Seeds the networks and the environments.")
    flags.DEFINE_string("output", str(WEIGHTS), "Where the weights go.")
    cli.run(main)
