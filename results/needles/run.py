"""Trains under each rule, and stores the scores in runs.csv. It skips runs that are there.

PUSHT=pusht.zarr python -m results.needles.run EXPERIMENT,... RULE,... SEED,... [LEARNER]

The rule `oracle` is `all` with only the useful rows in the pool. The learner is `pinned`,
`default`, `cql` or `clone`. The last shares nothing: it clones one log, of the rows that the rule
picks, and its `screen` is `cds select`. Seeds from 100 are for tuning: they have other data, and
are printed but not stored.
"""

import dataclasses
import functools
import itertools
import sys
import tempfile
import time

import jax
import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.dataset import concatenate
from cds_jax.data.screening import KEPT
from cds_jax.data.task import resolve
from cds_jax.domains.presets import EVEN, QUICK_CQL
from cds_jax.installation import commit
from results.needles.arm import lapses, machines
from results.needles.careless import careless
from results.needles.flood import flood
from results.needles.needle import PINNED, Needle, weigh
from results.needles.sensor import sensor
from results.needles.stale import stale
from results.store import read, replace

NEEDLES = {
    x.__name__: functools.cache(x) for x in (flood, careless, machines, lapses, sensor, stale)
}
FIRST_TUNING_SEED, EPISODES = 100, 50
SMALL = {"steps": 20_000, "network.hidden": (128, 128)}
LEARNERS = {
    "default": SMALL,
    "cql": {"learner": "cql", **SMALL, **QUICK_CQL, "steps": 10_000},
    "clone": {"learner": "bc", **SMALL},
}


def load(name: str, seed: int) -> Needle:
    return NEEDLES[name](FIRST_TUNING_SEED * (seed >= FIRST_TUNING_SEED))


def picked(needle: Needle, rule: str) -> cds.Task:
    """The task with one log, of the rows that `rule` picks from its own and the pool's."""
    own = resolve(needle.task.data)
    assert isinstance(own, cds.Dataset)
    everything = concatenate([dataclasses.replace(x, rewards=None) for x in (own, needle.pool)])
    if rule == "screen":
        rows = weigh(needle.task, needle.pool).frames["weight"].to_numpy() >= KEPT
    else:
        borrowed = needle.useful if rule == "oracle" else np.full(len(needle.pool), rule == "all")
        rows = np.append(np.ones(len(own), bool), borrowed)
    return dataclasses.replace(needle.task, data=everything.select(rows))


def train(needle: Needle, rule: str, seed: int, learner: str) -> dict[str, str]:
    settings = PINNED | dict(needle.pinned) if learner == "pinned" else LEARNERS[learner]
    config = update(cds.default_config(), {**settings, **EVEN, "eval.episodes": 0})
    update(config, {"seed": seed, "sharing.rule": "all" if rule == "oracle" else rule})
    if learner == "clone":
        task, pool, config.sharing.rule = picked(needle, rule), None, "none"
    else:
        task = needle.task
        pool = needle.pool.select(needle.useful) if rule == "oracle" else needle.pool
    started = time.process_time()
    with tempfile.TemporaryDirectory() as workdir:
        cds.train([task], config, workdir, pool=pool)
        # The environment's own rewards count, which on Push-T add up to the best coverage.
        played = dataclasses.replace(needle.task, reward=None)
        summary = cds.evaluate(workdir, [played], episodes=EPISODES)
        stored = cds.load_policy(workdir).record.config
    measure = "success" if needle.task.name == "drawer_open" else "return"
    error = summary["return_errors"][needle.task.name]
    return {
        "learner": stored.learner,
        "task": needle.task.name,
        "score": f"{summary['mean'][measure]:.4g}",
        "standard_error": f"{error:.3g}" if measure == "return" else "",
        "episodes": str(EPISODES),
        "steps": str(config.steps),
        "minutes": f"{(time.process_time() - started) / 60:.1f}",
        "commit": commit(),
    }


def main(names: str, rules: str, seeds: str, learner: str = "pinned") -> None:
    for name, seed, rule in itertools.product(*(x.split(",") for x in (names, seeds, rules))):
        experiment = f"needle:{name}" + f",{learner}" * (learner != "pinned")
        labels = {"experiment": experiment, "rule": rule, "seed": seed}
        if not read("runs", **labels):
            row = train(load(name, int(seed)), rule, int(seed), learner)
            print(*labels.values(), row["score"], f"({row['minutes']} minutes)", flush=True)
            if int(seed) < FIRST_TUNING_SEED:
                replace("runs", [row], **labels)
            jax.clear_caches()


if __name__ == "__main__":
    main(*sys.argv[1:])
