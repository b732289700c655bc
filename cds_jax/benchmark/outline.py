"""The shapes of what a config trains on, found without making a dataset."""

import contextlib
import dataclasses

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.dataset import Sizes
from cds_jax.data.images.catalog import View
from cds_jax.data.sampler import Batch, Table
from cds_jax.data.sizes import DataSizes
from cds_jax.domains import load_domain, stated_sizes
from cds_jax.errors import CdsError
from cds_jax.training.problem import check_tasks, prepare

ASSUMED_TRANSITIONS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Outline:
    """Stands in for a `Table` or a `Catalog` where only sizes matter."""

    data: DataSizes
    skills: tuple[str | None, ...]
    has_rows_to_share: bool
    prepared: Table | None = None  # If the data was at hand.
    notes: tuple[str, ...] = ()

    @property
    def sizes(self) -> Sizes:
        return self.data.observation_size, self.data.action_size, self.data.image_shape

    def table(self) -> Table:
        if self.prepared is not None:
            return jax.eval_shape(lambda table: table, self.prepared)
        rows, tasks = self.data.transitions or ASSUMED_TRANSITIONS, len(self.skills)
        observations = jax.ShapeDtypeStruct((rows, self.data.observation_size), np.float32)
        columns: dict = {
            "observations": observations,
            "actions": jax.ShapeDtypeStruct((rows, self.data.action_size), np.float32),
            "rewards": jax.ShapeDtypeStruct((rows, tasks), np.float32),
            "next_observations": observations,
            "terminals": jax.ShapeDtypeStruct((rows, tasks), bool),
            "episode_ends": jax.ShapeDtypeStruct((rows,), bool),
            "bounds": jax.ShapeDtypeStruct((tasks + 1,), np.int32),
        }
        return Table(**columns)

    def batch(self, rows: int) -> Batch:
        """A streamed batch of images, with so many rows for each task."""

        def column(*shape: int, dtype: type = np.float32) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((len(self.skills), rows, *shape), dtype)

        state_size, action_size, image_shape = self.sizes
        view = View(column(*image_shape, dtype=np.uint8), column(state_size))
        return Batch(view, column(action_size), column(), view, column(), column(dtype=np.int32))


def outline(config: ConfigDict) -> Outline:
    """From the domain's `get_sizes`, else from data that exists already, else from an environment.

    A task's data that is a function is never called, since it may take hours.
    """
    tasks, pool = load_domain(config)
    check_tasks(tasks, config)
    skills, shares = tuple(task.skill for task in tasks), len(tasks) > 1 or pool is not None
    sizes = stated_sizes(config)
    if sizes is None and not any(map(callable, [pool, *(task.data for task in tasks)])):
        data = prepare(tasks, pool, config).table
        table = data if isinstance(data, Table) else None
        sizes = DataSizes(*data.sizes[:2], len(table.actions) if table else None, data.sizes[2])
        return Outline(sizes, skills, shares, table)
    if sizes is None:
        simulated = [task for task in tasks if task.env is not None]
        if not simulated:
            raise CdsError(
                f"The data of {config.domain} comes from functions, which `plan` does not call, "
                "and no task has an environment. Define get_sizes(config) there, to return "
                "cds_jax.DataSizes(observation_size, action_size, transitions)."
            )
        with contextlib.closing(simulated[0].make_env()) as env:
            sizes = DataSizes.of_env(env)
    notes = []
    if sizes.transitions is None and not sizes.image_shape:
        notes.append(
            f"The dataset is taken to have {ASSUMED_TRANSITIONS:,} transitions, since no "
            "get_sizes(config) states their number. Only the memory depends on it."
        )
    return Outline(sizes, skills, shares, notes=tuple(notes))
