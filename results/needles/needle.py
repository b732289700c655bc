"""What the experiments have in common."""

import tempfile
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import cds_jax as cds
from cds_jax.analysis.selection import Selection
from cds_jax.config import update
from cds_jax.data.cache import cached, recipe_folder
from cds_jax.data.dataset import concatenate
from cds_jax.storage.paths import as_path
from cds_jax.training.problem import prepare

# The cheapest learner: plain IQL with small networks. Nothing of it is left for a run to choose.
PINNED = {
    "learner": "iql",
    "steps": 10_000,
    "discount": 0.98,
    "backup_steps": 1,
    "final_rate_share": 0.05,
    "network.hidden": (64, 64),
    "network.fourier_inputs": (),
    "network.value_scale": 1.0,
    "iql.extraction": "awr",
    "iql.expectile": 0.7,
    "iql.inverse_temperature": 3.0,
    "iql.trust_outcomes": False,
}


class Needle(NamedTuple):
    """`useful` masks the rows of the pool. `pinned` is what this problem changes of `PINNED`."""

    task: cds.Task
    pool: cds.Dataset
    useful: np.ndarray
    pinned: Mapping[str, Any] = {}


def weigh(task: cds.Task, pool: cds.Dataset | None) -> Selection:
    """What `cds select` gives, which needs only the record of a run."""
    config = update(cds.default_config(), {"sharing.rule": "all"})
    with tempfile.TemporaryDirectory() as workdir:
        prepare([task], pool, config).record.write(as_path(workdir))
        return cds.select(workdir, [task], task.name, pool=pool)


def kept(name: str, seed: int, make: Callable[[], cds.Dataset]) -> cds.Dataset:
    return cached(recipe_folder(f"needle-{name}", {"seed": seed, "revision": 1}) / "0.npz", make)


def shuffled(useful: cds.Dataset, harmful: cds.Dataset) -> tuple[cds.Dataset, np.ndarray]:
    """One pool with the episodes of both in a random order, and the mask of the useful rows."""
    pool = concatenate([useful, harmful])
    places = np.random.default_rng(0).permutation(pool.num_episodes)[pool.episode_ids]
    order = np.argsort(places, kind="stable")
    return cds.load_dataset(_columns(pool, order)), order < len(useful)


def _columns(data: cds.Dataset, rows: np.ndarray) -> dict[str, np.ndarray]:
    names = "observations", "actions", "next_observations", "terminals"
    return {x: getattr(data, x)[rows] for x in names} | {"timeouts": data.episode_ends[rows]}
