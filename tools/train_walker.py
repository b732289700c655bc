"""Trains the walker that generates AntMaze data. The defaults made the shipped weights."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags
from flax import traverse_util

from cds_jax import cli
from cds_jax.domains.antmaze.ant import SECONDS_PER_STEP, AntEnv, uprightness
from cds_jax.domains.antmaze.walker import INPUT_SIZE, SETTINGS, WEIGHTS, to_motors, walker_input
from cds_jax.domains.collection.online import OnlineSac
from cds_jax.storage.paths import writing
from cds_jax.terminal import progress_bar

STEPS = flags.DEFINE_integer("steps", 300_000, "Steps in the environment.", lower_bound=1)
SEED = flags.DEFINE_integer("seed", 0, "Seeds the networks and the environments.", lower_bound=0)
OUTPUT = flags.DEFINE_string("output", str(WEIGHTS), "Where the weights go.")


class FollowBearing(AntEnv):
    """Pays for speed along a changing bearing, and for neither tilting nor turning.

    An ant that has to turn before it can go another way leaves logs in which one action says
    little about where it is going, and offline learners on a CPU get lost on them.
    """

    def __init__(self) -> None:
        super().__init__(None, INPUT_SIZE)
        self._bearing = 0.0

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict[str, Any]]:
        state, info = super().reset(**kwargs)
        self._bearing = self.np_random.uniform(-math.pi, math.pi)
        return walker_input(state, self._bearing), info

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
        return walker_input(state, self._bearing), reward, fallen, self.steps >= 200, {}


def train_walker(steps: int, seed: int, path: Path) -> None:
    online, stride = OnlineSac(FollowBearing, SETTINGS, steps, seed), 4_000
    with progress_bar("Training the walker", steps, "step") as bar:
        for _ in range(0, steps, stride):
            online.run(stride)
            bar.set_postfix(reward=online.recent_reward(stride), refresh=False)
            bar.update(stride)
    with writing(path) as scratch:
        np.savez(scratch, **traverse_util.flatten_dict(online.state.actor.params, sep="/"))


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)
    train_walker(STEPS.value, SEED.value, Path(OUTPUT.value))


if __name__ == "__main__":
    cli.run(main)
