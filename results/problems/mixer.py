"""A noisy plant under feedback control. It is held out from all tuning.

cds train --config=results/problems/mixer.py

A tank mixes a hot and a cold stream, and an unmeasured demand drains it. The valves lag, the hot
water arrives three steps late, and both sensors are noisy. Each day an operator with gains and a
habit of their own holds the level and the temperature near their set points.
"""

from typing import Any

import gymnasium
import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds

DAY, DAYS, DEAD_TIME = 240, 200, 3
HOT, COLD, LEVEL = 80.0, 15.0, 1.0  # Degrees, degrees and metres.


class Mixer(gymnasium.Env):
    """Observes the level, the temperature, its set point and both valves. Acts on the valves."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (5,))
    action_space = gymnasium.spaces.Box(0, 100, (2,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.level, self.temperature, self.set_point = self.np_random.uniform(
            [0.7, 35, 38], [1.3, 55, 56]
        )
        self.valves, self.pipe = np.full(2, 40.0), [40.0] * DEAD_TIME
        self.demand, self.steps = 0.0, 0
        return self._read(), {}

    def _read(self) -> np.ndarray:
        sensors = self.np_random.normal([self.level, self.temperature], [0.01, 0.3])
        return np.array([*sensors, self.set_point, *self.valves], np.float32)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self.valves += 0.5 * (np.clip(action, 0, 100) - self.valves)
        self.pipe.append(self.valves[0])
        hot, cold = self.pipe.pop(0) / 1_000, self.valves[1] / 1_000
        self.demand = 0.95 * self.demand + self.np_random.normal(0, 0.06)
        drained = 0.08 * np.sqrt(self.level) * (1 + self.demand)
        self.level = float(np.clip(self.level + hot + cold - drained, 0.2, 2.0))
        heat = hot * (HOT - self.temperature) + cold * (COLD - self.temperature)
        self.temperature += heat / self.level
        cost = abs(self.temperature - self.set_point) / 5 + abs(self.level - LEVEL) / 0.2 + 2 * hot
        self.steps += 1
        if self.steps % 80 == 0:
            self.set_point = self.np_random.uniform(38, 56)
        return self._read(), -float(cost), False, self.steps == DAY, {}


def operators_log() -> cds.Dataset:
    env, random, rows = Mixer(), np.random.default_rng(0), []
    for day in range(DAYS):
        state, drift = env.reset(seed=day)[0], np.zeros(2)
        level_gain, heat_gain = random.uniform([10, 0.3], [80, 3.0])
        habit = random.normal(0, 4, 2)
        for step in range(DAY):
            drift = 0.8 * drift + random.normal(0, 2.5, 2)
            warmer = heat_gain * (state[2] - state[1]) * np.array([1, -1])
            action = np.clip(40 + level_gain * (LEVEL - state[0]) + warmer + habit + drift, 0, 100)
            outcome, reward, *_ = env.step(action)
            rows.append((state, action, reward, outcome, step == DAY - 1))
            state = outcome
    names = "observations", "actions", "rewards", "next_observations", "timeouts"
    return cds.load_dataset(dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def get_config() -> ConfigDict:
    config = cds.default_config()
    config.eval.every, config.eval.episodes = 0, 100
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    return [cds.Task("mix", operators_log, env=Mixer)]
