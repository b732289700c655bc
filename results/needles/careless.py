"""Push-T's human demonstrations, among nine times as many episodes of a careless operator.

That operator starts as a demonstration does and makes its moves, but their hand drifts, and they
never look at the block.
"""

import dataclasses
import os
from typing import Any, cast

import numpy as np

import cds_jax as cds
from results.needles.needle import Needle, kept, shuffled
from results.problems.pusht import coverage, make_env

OWN, USEFUL, DRIFT, MEMORY, FIELD = 10, 100, 50.0, 0.97, 512


def _replays(log: cds.Dataset, seed: int) -> cds.Dataset:
    random, rows, env = np.random.default_rng(seed), [], make_env()
    simulator = cast(Any, env.unwrapped)
    simulator._get_coverage = lambda: 0.0  # It is slow, and the pool needs no rewards.
    for episode in np.tile(np.unique(log.episode_ids), 9):
        shown = log.episode_ids == episode
        x, y, *place, angle = log.observations[shown][0].tolist()
        env.reset(seed=0)
        simulator.agent.position, simulator.block.angle = (x, y), angle
        simulator.block.position = place
        state, drift = simulator.get_obs(), np.zeros(2)
        for step, move in enumerate(log.actions[shown], 1):
            drift = MEMORY * drift + DRIFT * (1 - MEMORY**2) ** 0.5 * random.normal(size=2)
            action = np.clip(move + drift, 0, FIELD).astype(np.float32)
            outcome = env.step(action)[0]
            rows.append((state, action, outcome, step == shown.sum()))
            state = outcome
    names = "observations", "actions", "next_observations", "timeouts"
    return cds.load_dataset(dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def careless(seed: int) -> Needle:
    """The variable PUSHT names the zarr folder of the demonstrations."""
    log = cds.load_dataset(os.environ["PUSHT"])
    places = np.random.default_rng(seed).permutation(log.num_episodes)[log.episode_ids]
    own, good = log.select(places < OWN), log.select((places >= OWN) & (places < OWN + USEFUL))
    own = dataclasses.replace(own, rewards=coverage(own.next_observations))
    pool = shuffled(good, kept("careless", seed, lambda: _replays(good, seed)))
    flow = {"iql.extraction": "flow", "flow.chunk": 8, "flow.hidden": (128, 128, 128)}
    task = cds.Task("push", own, reward=lambda _, __, outcomes: coverage(outcomes), env=make_env)
    return Needle(task, *pool, flow | {"backup_steps": 8, "steps": 20_000})
