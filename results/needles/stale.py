"""Rovers that drive to one flag after another. Nine loggers in ten record their commands late."""

from typing import Any

import gymnasium
import numpy as np

import cds_jax as cds
from cds_jax.data.dataset import concatenate
from cds_jax.domains.collection.explorers import record_episodes
from results.needles.needle import Needle, kept, shuffled

LEG, STEPS, NEAR, OWN, USEFUL, DELAYS = 50, 200, 0.1, 1, 40, (4, 7, 10)


def reward(_: Any, __: Any, outcomes: np.ndarray) -> np.ndarray:
    return np.linalg.norm(outcomes[..., :2], axis=-1) < NEAR


class Rover(gymnasium.Env):
    """Observes the flag's offset, its own heading and its speed. Acts on throttle and steering."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (5,))
    action_space = gymnasium.spaces.Box(-1, 1, (2,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.heading, self.speed, self.steps = self.np_random.uniform(-np.pi, np.pi), 0.0, 0
        return self._read(), {}

    def _read(self) -> np.ndarray:
        if self.steps % LEG == 0:
            self.flag = self.np_random.uniform(-1, 1, 2)
        return np.array([*self.flag, np.cos(self.heading), np.sin(self.heading), self.speed], "f4")

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        throttle, steering = np.clip(action, -1, 1)
        self.speed, self.heading = 0.8 * self.speed + 0.2 * throttle, self.heading + 0.4 * steering
        self.flag -= 0.1 * self.speed * np.array([np.cos(self.heading), np.sin(self.heading)])
        self.steps += 1
        outcome = self._read()
        return outcome, float(reward(None, None, outcome)), False, self.steps == STEPS, {}


def _log(episodes: int, seed: int, delay: int = 0) -> cds.Dataset:
    random = np.random.default_rng(seed)

    def driver(observations: np.ndarray) -> np.ndarray:
        x, y, cos, sin, speed = observations[0]
        ahead, left = x * cos + y * sin, y * cos - x * sin
        steering = 2 * np.arctan2(left, ahead) * min(5 * np.hypot(x, y), 1)
        wanted = np.clip([4 * ahead - speed, steering], -1, 1) + random.normal(0, 0.1, 2)
        return np.clip(wanted, -1, 1)[None].astype(np.float32)

    log = record_episodes(Rover(), driver, episodes * STEPS, seed)
    rows = np.arange(len(log))
    late = log.actions[np.maximum(rows - delay, rows - rows % STEPS)]
    columns = {name: getattr(log, name) for name in ("observations", "next_observations")}
    return cds.load_dataset(columns | {"actions": late, "timeouts": log.episode_ends})


def stale(seed: int) -> Needle:
    def others() -> cds.Dataset:
        return concatenate([_log(3 * USEFUL, 10 * seed + i, x) for i, x in enumerate(DELAYS, 2)])

    task = cds.Task("drive", _log(OWN, 10 * seed), reward=reward, env=Rover)
    return Needle(task, *shuffled(_log(USEFUL, 10 * seed + 1), kept("stale", seed, others)))
