"""Simulators that play many episodes side by side, and the operators who made some logs."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

import cds_jax as cds

Act = Callable[[np.ndarray], np.ndarray]
Outcome = tuple[np.ndarray, np.ndarray, np.ndarray]  # Observations, rewards and terminals.


class Simulator:
    """`count` episodes. `start` holds their first observations."""

    start: np.ndarray

    def __init__(self, count: int, seed: int) -> None:
        self.count, self.random = count, np.random.default_rng(seed)

    def step(self, actions: np.ndarray) -> Outcome:
        raise NotImplementedError

    def play(self, act: Act, steps: int) -> dict[str, np.ndarray]:
        """The columns of a log."""
        states, alive, rows = self.start.astype(np.float32), np.ones(self.count, bool), []
        for step in range(steps):
            actions = np.asarray(act(states)).reshape(self.count, -1)
            outcomes, rewards, ended = self.step(actions)
            outcomes = np.where(alive[:, None], outcomes, states).astype(np.float32)
            timeouts = ~ended & (step == steps - 1)
            rows.append((states, actions, rewards, outcomes, ended, timeouts, alive))
            states, alive = outcomes, alive & ~ended
            if not alive.any():
                break
        *columns, kept = (np.stack(x, axis=1) for x in zip(*rows, strict=True))
        names = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"
        return {name: x[kept] for name, x in zip(names, columns, strict=True)}


class Heater(Simulator):
    """The fuel takes effect five steps late, the load is not measured, and the sensor is noisy."""

    def __init__(self, count: int, seed: int) -> None:
        super().__init__(count, seed)
        self.target = self.random.uniform(45, 75, count)
        self.temperature = self.target + self.random.normal(0, 8, count)
        self.pipe, self.load = [(self.target - 20) / 0.8] * 5, self.random.normal(0, 6, count)
        self.start = self._reading()

    def _reading(self) -> np.ndarray:
        return np.c_[self.random.normal(self.temperature, 0.3), self.target]

    def step(self, actions: np.ndarray) -> Outcome:
        self.pipe.append(actions[:, 0])
        self.load = self.random.normal(0.97 * self.load, 1.5)
        self.temperature += 0.1 * (20 - self.temperature + 0.8 * self.pipe.pop(0) + self.load)
        cost = abs(self.temperature - self.target) + 0.01 * actions[:, 0]
        return self._reading(), -cost, np.zeros(self.count, bool)

    def operator(self) -> Act:
        """Each has a gain and a habit, and touches the valve in three steps of ten."""
        random, fuel = self.random, self.pipe[0].copy()
        gain, habit = random.uniform(0.3, 3, self.count), random.normal(0, 12, self.count)

        def act(x: np.ndarray) -> np.ndarray:
            wanted = (x[:, 1] - 20) / 0.8 + habit + gain * (x[:, 1] - x[:, 0])
            looks = random.random(self.count) < 0.3
            fuel[looks] = random.normal(wanted, 8).clip(0, 100)[looks]
            return fuel.copy()

        return act


class Tank(Simulator):
    """The tank of docs/plant.md with its price on wear: temperature, feed, last valve and fan."""

    def __init__(self, count: int, seed: int, starts: np.ndarray | None = None) -> None:
        super().__init__(count, seed)
        starts = np.array([[60.0, 1, 30, 1]]) if starts is None else starts
        self.start = self.state = self.random.choice(starts, count)

    def step(self, actions: np.ndarray) -> Outcome:
        (temperature, feed, last_valve, last_fan), (valve, fan) = self.state.T, actions.T
        cost = abs(temperature - 60) + 0.01 * valve + 0.2 * fan
        cost += 0.02 * abs(valve - last_valve) + 2 * (fan != last_fan)
        change = 0.02 * valve + feed - 0.02 * (temperature - 20) * (1 + fan)
        feed = np.clip(self.random.normal(feed, 0.05), 0, 2)
        self.state = np.c_[self.random.normal(temperature + change, 0.1), feed, actions]
        return self.state, -cost, np.zeros(self.count, bool)

    def operator(self) -> Act:
        def act(x: np.ndarray) -> np.ndarray:
            valve = self.random.normal(30 + 4 * (60 - x[:, 0]), 20).clip(0, 100)
            fan = np.digitize(self.random.normal(x[:, 0], 4), [57, 65])
            return np.where(self.random.random((self.count, 1)) < 0.15, np.c_[valve, fan], x[:, 2:])

        return act


class Rooms(Simulator):
    """Each step costs 1 until a point has gone round a wall to its goal."""

    GOAL = np.array([0.6, -0.6])

    def __init__(self, count: int, seed: int) -> None:
        super().__init__(count, seed)
        self.start = self.place = self.random.uniform([-0.9, -0.9], [-0.3, 0.5], (count, 2))

    @classmethod
    def arrived(cls, before: Any, actions: Any, after: np.ndarray) -> np.ndarray:
        return np.linalg.norm(after - cls.GOAL, axis=1) < 0.15

    def step(self, actions: np.ndarray) -> Outcome:
        moved = self.random.normal(self.place + 0.05 * actions, 0.005).clip(-1, 1)
        blocked = (abs(moved[:, :1]) < 0.1) & (moved[:, 1:] < 0.4)
        self.place = np.where(blocked, self.place, moved)
        return self.place, -np.ones(self.count), self.arrived(None, None, self.place)

    def operator(self) -> Act:
        """Each has a pace of their own, and a shaky hand."""
        pace = self.random.uniform(0.1, 0.8, (self.count, 1))

        def act(x: np.ndarray) -> np.ndarray:
            door = np.where((x[:, 1:] < 0.5) & (x[:, :1] < -0.1), [-0.3, 0.7], [0.5, 0.7])
            way = np.where(x[:, :1] > 0.25, self.GOAL, door) - x
            way *= pace / np.abs(way).max(axis=1, keepdims=True)
            return self.random.normal(way, 0.6).clip(-1, 1)

        return act


class Pendulum(Simulator):
    """The equations of Gymnasium's Pendulum-v1, from given first observations."""

    def __init__(self, count: int, seed: int, starts: np.ndarray) -> None:
        super().__init__(count, seed)
        self.start = np.resize(self.random.permutation(starts), (count, 3))
        self.angle, self.speed = np.arctan2(self.start[:, 1], self.start[:, 0]), self.start[:, 2]

    def step(self, actions: np.ndarray) -> Outcome:
        torque, tilt = actions[:, 0].clip(-2, 2), (self.angle + np.pi) % (2 * np.pi) - np.pi
        cost = tilt**2 + 0.1 * self.speed**2 + 0.001 * torque**2
        self.speed = (self.speed + 0.05 * (15 * np.sin(self.angle) + 3 * torque)).clip(-8, 8)
        self.angle = self.angle + 0.05 * self.speed
        observations = np.c_[np.cos(self.angle), np.sin(self.angle), self.speed]
        return observations, -cost, np.zeros(self.count, bool)


class CartPole(Simulator):
    def __init__(self, count: int, seed: int) -> None:
        super().__init__(count, seed)
        self.env = gymnasium.make_vec("CartPole-v1", count, "vector_entry_point")
        self.start = self.env.reset(seed=seed)[0]

    def step(self, actions: np.ndarray) -> Outcome:
        return self.env.step(actions[:, 0].astype(int))[:3]


class Environments(Simulator):
    """Gymnasium environments with Box actions, judged by a task's functions where it has them."""

    def __init__(self, envs: list[gymnasium.Env], seed: int, task: cds.Task) -> None:
        super().__init__(len(envs), seed)
        self.envs, self.task, self.ended = envs, task, np.zeros(len(envs), bool)
        seeds = self.random.integers(2**31, size=len(envs)).tolist()
        firsts = [env.reset(seed=own)[0] for env, own in zip(envs, seeds, strict=True)]
        self.start = self.states = np.array(firsts, np.float32)

    def step(self, actions: np.ndarray) -> Outcome:
        before, self.states, rewards = self.states, self.states.copy(), np.zeros(self.count)
        for i in np.flatnonzero(~self.ended):
            self.states[i], rewards[i], self.ended[i], *_ = self.envs[i].step(actions[i])
        row = before, actions, self.states
        if self.task.terminal:
            self.ended |= self.task.label("terminal", *row)
        rewards = self.task.label("reward", *row) if self.task.reward else rewards
        return self.states, rewards, self.ended.copy()
