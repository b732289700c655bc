"""Whether CQL learns as much per step from the sampled gradient, where the best return is known.

A point in a cube has to reach one of two places. The log holds uniformly random moves.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.benchmark.updates import Plan, Report
from cds_jax.benchmark.workload import CASES
from cds_jax.data.dataset import Dataset
from cds_jax.data.relabel import relabel
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task, resolve
from cds_jax.training.blocks import compile_block
from cds_jax.training.step import Trainer

SIZE, SPEED, EPISODE_STEPS, ROWS = 4, 0.2, 10, 20_000
GOALS = np.array([-0.5, 0.5], np.float32)[:, None, None]
SEEDS, CHECKS = (0, 1, 2), (500, 1_000, 3_000)
SETTINGS = {
    "learner": "cql",
    "batch_size": 64,
    "discount": 0.8,
    "network.hidden": (64, 64),
    "cql.actor_rate": 1e-3,
    "cql.critic_rate": 1e-3,
    "cql.penalty_weight": 0.5,
    "cql.initial_entropy_weight": 0.05,
    "cql.chunk": 0,
}


def _move(positions: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return np.clip(positions + SPEED * actions, -1, 1)


def _table() -> Table:
    def task(seed: int) -> Task:
        positions, actions = (
            np.random.default_rng(seed).uniform(-1, 1, (2, ROWS, SIZE)).astype("f4")
        )
        flags = np.zeros(ROWS, bool), np.ones(ROWS, bool)
        data = Dataset(positions, actions, None, _move(positions, actions), *flags)
        return Task(str(seed), data, lambda _, __, after: -np.abs(after - GOALS[seed]).sum(axis=1))

    tasks = [task(seed) for seed in range(len(GOALS))]
    return relabel(tasks, [cast(Dataset, resolve(task.data)) for task in tasks])


def _return(policy: Callable[[np.ndarray], np.ndarray]) -> float:
    positions, total = np.random.default_rng(0).uniform(-1, 1, (len(GOALS), 200, SIZE)), 0.0
    for _ in range(EPISODE_STEPS):
        positions = _move(positions, np.asarray(policy(positions)))
        total -= np.abs(positions - GOALS).sum(axis=-1).mean()
    return total


def shares_of_best(config: ConfigDict) -> dict[str, dict[str, float]]:
    """For each seed and check: 0 for standing still, and 1 for going straight to the goal."""
    idle, best = _return(np.zeros_like), _return(lambda x: np.clip((GOALS - x) / SPEED, -1, 1))
    table = jax.device_put(_table())
    trainer = Trainer.create(config, table, [None] * len(GOALS))
    advance, act = compile_block(trainer), jax.jit(trainer.learner.act)
    shares: dict[str, dict[str, float]] = {}
    for seed in SEEDS:
        state, row = trainer.first_state(seed), shares.setdefault(f"seed {seed}", {})
        for check in CHECKS:
            state, _ = advance(state, table, np.int32(check - state.step))
            earned = _return(functools.partial(act, state.learner))
            row[f"share_of_best_at_{check}"] = (earned - idle) / (best - idle)
    return shares


def learning(plan: Plan) -> Report:
    """Learning per step, with the exact gradient and the sampled one."""
    cases = {}
    for name in ("cql_exact", "cql_sampled"):
        for seed, shares in shares_of_best(plan.config(SETTINGS, CASES[name])).items():
            cases[f"{name}, {seed}"] = shares
    return {"cases": cases}
