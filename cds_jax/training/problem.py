"""From the user's tasks to a scaled table, with every check that can be made before training."""

import dataclasses
from collections.abc import Sequence

import gymnasium
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.dataset import Dataset
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.relabel import (
    check_datasets,
    fingerprint,
    relabel,
    select_rows,
    warn_of_flat_rewards,
)
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Bounds, Scaling, fit_scaling
from cds_jax.data.splits import held_out_rows
from cds_jax.data.task import AnyDataset, Source, Task, resolve
from cds_jax.errors import CdsError
from cds_jax.evaluation.rollouts import check_env
from cds_jax.training.image_problem import index_images, unjudged_notes
from cds_jax.training.metrics import POOL
from cds_jax.workdir import RunRecord, TaskRecord


@dataclasses.dataclass(frozen=True)
class Problem:
    """Tables in the networks' units, and the record of how they were made."""

    table: Table | Catalog
    held_out: Table | Catalog | None
    record: RunRecord
    notes: tuple[str, ...]


def check_tasks(tasks: Sequence[Task], config: ConfigDict) -> None:
    if not isinstance(tasks, Sequence) or not tasks or not all(isinstance(t, Task) for t in tasks):
        raise CdsError("Training needs a list of one or more cds_jax.Task.")
    names = [task.name for task in tasks]
    for task in tasks:
        if [*names, POOL].count(task.name) > 1:
            raise CdsError(f"The task name {task.name!r} is taken. Give each task its own.")
        if config.sharing.rule == "skill" and task.skill is None:
            raise CdsError(f"sharing.rule=skill needs each task's `skill`; {task.name!r} has none.")


def _action_bounds(tasks: Sequence[Task], dataset: AnyDataset) -> Bounds | None:
    """Checks each environment against the data, and returns the widest of their action ranges."""
    spaces: list[gymnasium.spaces.Box] = []
    for task in tasks:
        if task.env is not None:
            with task.make_env() as env:
                spaces.append(check_env(task.name, env, dataset.sizes, dataset.observation_layout))
    if not spaces:
        return None
    return (
        np.min([space.low.ravel() for space in spaces], axis=0),
        np.max([space.high.ravel() for space in spaces], axis=0),
    )


def _hold_out(
    tasks: Sequence[Task], datasets: Sequence[Dataset], table: Table, config: ConfigDict
) -> tuple[Table, Table | None]:
    """Takes some rows from each task that has no environment to be judged in."""
    held = np.zeros(len(table.observations), bool)
    for i, task in enumerate(tasks):
        if task.env is None:
            rows = held_out_rows(datasets[i], config.data.held_out, config.data.seed)
            held[table.bounds[i] : table.bounds[i + 1]] = rows
    return (select_rows(table, ~held), select_rows(table, held)) if held.any() else (table, None)


def _tabulate(
    tasks: Sequence[Task], datasets: Sequence[Dataset], config: ConfigDict, scaling: Scaling | None
) -> tuple[Table, Table | None, Scaling, str]:
    owners = [f"task {task.name!r}" for task in tasks] + ["the pool"]
    check_datasets(owners[: len(datasets)], datasets)
    action_bounds = _action_bounds(tasks, datasets[0])

    table, held_out = _hold_out(tasks, datasets, relabel(tasks, datasets), config)
    warn_of_flat_rewards([task.name for task in tasks], table)
    digest = fingerprint(table)
    scaling = scaling or fit_scaling(
        table,
        normalize_observations=config.observation.normalize,
        ignored_observations=config.observation.ignore,
        normalize_rewards=config.reward.normalize,
        reward_scale=config.reward.scale,
        reward_shift=config.reward.shift,
        action_bounds=action_bounds,
    )
    scaling.scale_in_place(table)
    if held_out is not None:
        scaling.scale_in_place(held_out)
    return table, held_out, scaling, digest


def prepare(
    tasks: Sequence[Task], pool: Source | None, config: ConfigDict, scaling: Scaling | None = None
) -> Problem:
    """Loads, checks, relabels and scales the data. A resumed run passes its saved `scaling`."""
    datasets = [resolve(task.data) for task in tasks] + ([] if pool is None else [resolve(pool)])
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    images = [dataset for dataset in datasets if isinstance(dataset, ImageDataset)]
    if states and images:
        raise CdsError(
            f"{images[0].source} has images and {states[0].source} has none. Tasks that share "
            "data need the same observations."
        )
    table: Table | Catalog
    held_out: Table | Catalog | None
    if images:
        bounds = _action_bounds(tasks, images[0])
        table, held_out, scaling = index_images(tasks, images, config, scaling, bounds)
        digest, notes = table.fingerprint, unjudged_notes(tasks, images)
    else:
        table, held_out, scaling, digest = _tabulate(tasks, states, config, scaling)
        notes = [f"{dataset.source}: {note}" for dataset in states for note in dataset.notes]

    records = tuple(
        TaskRecord(
            task.name,
            task.skill,
            rows=len(dataset),
            source=dataset.source,
            env_id=task.env if isinstance(task.env, str) else None,
            has_functions=bool(task.reward or task.terminal or callable(task.env)),
        )
        for task, dataset in zip(tasks, datasets, strict=False)
    )
    layout = max((dataset.observation_layout for dataset in datasets), key=len)
    record = RunRecord(config, records, scaling, layout, digest, table.sizes[2])
    return Problem(table, held_out, record, tuple(dict.fromkeys(notes)))
