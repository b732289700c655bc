"""Push-T from states, scored in its simulator. It needs gym-pusht.

cds train --config=results/problems/pusht.py --config.pusht.path=pusht.zarr

The data is the 206 human demonstrations of Diffusion Policy (Chi et al. 2023). They have no
rewards, so each logged pose is put into the simulator, which gives the block's coverage of the
goal. The usual score is an episode's best coverage, and the rewards here add up to exactly that.
"""

import dataclasses
from typing import Any, cast

import gymnasium
import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds


class BestCoverage(gymnasium.Wrapper):
    """Pays each gain over the best reward so far."""

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self.best = 0.0
        return self.env.reset(**options)

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, *rest = self.env.step(action)
        gain = max(float(reward) - self.best, 0.0)
        self.best += gain
        return observation, gain, rest[0], rest[1], rest[2]  # type: ignore[return-value]


def make_env() -> gymnasium.Env:
    return BestCoverage(gymnasium.make("gym_pusht:gym_pusht/PushT-v0", obs_type="state"))


def coverage(states: np.ndarray) -> np.ndarray:
    """The simulator's reward with the block in each state's pose."""
    with make_env() as env:
        env.reset(seed=0)
        simulator, found = cast(Any, env.unwrapped), []
        for _, _, x, y, angle in states.tolist():
            simulator.block.angle = angle  # First, since turning the block moves its origin.
            simulator.block.position = x, y
            found.append(simulator._get_coverage() / simulator.success_threshold)
    return np.minimum(found, 1).astype(np.float32)


def get_config() -> ConfigDict:
    config = cds.default_config()
    config.eval.every, config.eval.episodes = 0, 100
    with config.unlocked():
        config.pusht = ConfigDict({"path": "", "rewards": True})
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    def data() -> cds.Dataset:
        log = cds.load_dataset(config.pusht.path)
        rewards = coverage(log.next_observations) if config.pusht.rewards else None
        return dataclasses.replace(log, rewards=rewards)

    return [cds.Task("push", data, env=make_env)]
