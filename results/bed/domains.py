"""Each domain of the test bed: a log, and a simulator that the estimate never sees."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import gymnasium
import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.dataset import concatenate
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.ogbench.catalog import DATASETS
from results.bed import simulators
from results.bed.simulators import Environments, Simulator
from results.logged_starts import LoggedStarts
from results.problems import choices, pusht

ENVIRONMENTS = 20  # So many play side by side.


class Domain(NamedTuple):
    """Attributes:
    simulator: Makes so many episodes from a seed.
    steps: The time limit, or 500 if that is less. The discount leaves under 1% beyond those.
    rollouts: How many episodes give a policy's true return, and `at_once` how many play together.
    operated: Whether the simulator has the `operator` who made the log. Otherwise the log's own
        mean return is the behaviour's.
    updates: Of the default learner, with two hidden layers of this `width`.
    """

    task: cds.Task
    simulator: Callable[[int, int], Simulator]
    steps: int
    rollouts: int = 1_000
    at_once: int = 1_000
    operated: bool = False
    updates: int = 5_000
    width: int = 64
    pool: cds.Dataset | None = None


def _operated(simulator: Any, steps: int, **options: Any) -> cds.Dataset:
    return cds.load_dataset(simulator.play(simulator.operator(), steps), **options)


def heater(files: Path) -> Domain:
    log = _operated(simulators.Heater(150, 0), 200)
    return Domain(cds.Task("task", log), simulators.Heater, 200, operated=True)


def tank(files: Path) -> Domain:
    """The log has ten long days, so a policy takes over at any time of day."""
    log = _operated(simulators.Tank(10, 0), 1_440, discrete=[1])
    simulator = functools.partial(simulators.Tank, starts=log.observations)
    return Domain(cds.Task("task", log), simulator, 500, operated=True)


def rooms(files: Path) -> Domain:
    log = _operated(simulators.Rooms(200, 0), 200)
    task = cds.Task("task", log, terminal=simulators.Rooms.arrived)
    return Domain(task, simulators.Rooms, 200, operated=True)


def _pendulum(name: str, files: Path) -> Domain:
    log = cds.load_dataset(files / name)
    starts = log.observations[np.roll(log.episode_ends, 1)]
    simulator = functools.partial(simulators.Pendulum, starts=starts)
    return Domain(cds.Task("task", log), simulator, len(log) // log.num_episodes)


def cartpole(files: Path) -> Domain:
    return Domain(cds.Task("task", choices.operators_log("CartPole-v1")), simulators.CartPole, 500)


def _in_environments(task: cds.Task, steps: int, pool: cds.Dataset | None = None) -> Domain:
    envs = functools.cache(lambda: [task.make_env() for _ in range(ENVIRONMENTS)])

    def simulator(count: int, seed: int) -> Simulator:
        return Environments(envs()[:count], seed, task)

    blind = dataclasses.replace(task, name="task", env=None)
    return Domain(blind, simulator, steps, 100, ENVIRONMENTS, False, 15_000, 128, pool)


class _Endless(gymnasium.Wrapper):
    """As in the demonstrations, success does not end an episode."""

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, *_ = self.env.step(action)
        return observation, reward, False, False, {}


def push_t(files: Path) -> Domain:
    """Each step pays the block's coverage of the goal."""
    log = cds.load_dataset(files / "zarr/pusht.zarr")
    log = dataclasses.replace(log, rewards=pusht.coverage(log.next_observations))
    name = "gym_pusht:gym_pusht/PushT-v0"
    task = cds.Task("task", log, env=lambda: _Endless(gymnasium.make(name, obs_type="state")))
    return _in_environments(task, int(np.bincount(log.episode_ids).max()))


def _built_in(name: str, steps: int, changes: dict[str, str], files: Path) -> Domain:
    """The domain's first task, with the other tasks' logs as a pool."""
    config = update(cds.load_config(name), changes)
    tasks = load_domain(config)[0]
    own, *others = (cast(cds.Dataset, resolve(task.data)) for task in tasks)
    task = dataclasses.replace(tasks[0], data=own)
    if config.domain == "ogbench":
        env = functools.partial(LoggedStarts, DATASETS[config.ogbench.dataset])
        task = dataclasses.replace(task, env=env)
    domain = _in_environments(task, steps, concatenate(others))
    return domain._replace(rollouts=60) if config.domain == "ogbench" else domain  # It is slow.


# Each takes the folder of the files that other people's tools wrote.
DOMAINS: dict[str, Callable[[Path], Domain]] = {
    "heater": heater,
    "tank": tank,
    "rooms": rooms,
    "cartpole": cartpole,
    "pendulum": functools.partial(_pendulum, "d3rlpy/pendulum_v1.1.0.h5"),
    "expert": functools.partial(_pendulum, "imitation/pendulum_rollouts.npz"),
    "pusht": push_t,
    "walker2d": functools.partial(_built_in, "walker2d", 500, {}),
    "metaworld": functools.partial(_built_in, "metaworld", 200, {}),
    "cube": functools.partial(_built_in, "ogbench:cube", 500, {"ogbench.source": "generated"}),
}
