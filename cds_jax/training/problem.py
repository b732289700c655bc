"""From the user's tasks to a scaled table, with every check that can be made before training."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.alignment import align, column_names
from cds_jax.data.dataset import Dataset, Layout, Sizes
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.indexing import image_statistics, index_images
from cds_jax.data.prepared import check_names, load_sources, owners_of, shares_nothing
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import (
    NEAR_BOUND,
    Bounds,
    Scaling,
    Statistics,
    fit_scaling,
    single_task_tables,
)
from cds_jax.data.tabulate import tabulate
from cds_jax.data.task import AnyDataset, Source, Task
from cds_jax.errors import CdsError
from cds_jax.evaluation.record import RunRecord, TaskRecord
from cds_jax.evaluation.rollouts import check_env
from cds_jax.training.automatic import choose_settings


@dataclasses.dataclass(frozen=True)
class Problem:
    """Tables in the networks' units, and the record of how they were made."""

    table: Table | Catalog
    held_out: Table | Catalog | None
    record: RunRecord
    notes: tuple[str, ...]


def check_tasks(tasks: Sequence[Task], config: ConfigDict) -> None:
    check_names(tasks)
    for task in tasks:
        if config.sharing.rule == "skill" and task.skill is None:
            raise CdsError(f"sharing.rule=skill needs each task's `skill`; {task.name!r} has none.")


def _action_bounds(task: Task, sizes: Sizes, layout: Layout) -> Bounds | None:
    """Checks the task's environment against the data, and returns the range of its actions."""
    if task.env is None:
        return None
    with task.make_env() as env:
        space = check_env(task.name, env, sizes, layout)
    return space.low.ravel(), space.high.ravel()


def _clipping_notes(tasks: Sequence[Task], scaling: Scaling) -> list[str]:
    notes = []
    for index, task in enumerate(tasks):
        own = scaling.of_task(index)
        floor, ceiling = own.action_limits
        lost = np.maximum(floor - own.action_low, own.action_high - ceiling)
        if (lost > 0.01 * own.action_radius).any():
            i = int(lost.argmax())
            notes.append(
                f"Action {i} is logged from {own.action_low[i]:g} to {own.action_high[i]:g}, "
                f"beyond what the environment of task {task.name!r} allows. Its policy stays "
                f"from {floor[i]:g} to {ceiling[i]:g}. Check that both use the same units."
            )
    return notes


def _in_columns_of(
    start: RunRecord, tasks: Sequence[Task], datasets: Sequence[AnyDataset]
) -> list[AnyDataset]:
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    if not states:
        raise CdsError("The data has images, and start_from is for state data only.")
    owners = ["the run to start from", *owners_of(tasks, states)]
    return list(align(owners, [start.columns, *states])[1:])


def _refuse_wider_actions(table: Table) -> None:
    """Inherited networks cannot give actions beyond the range that they were trained for."""
    beyond = np.mean(np.abs(table.actions) > 1 + NEAR_BOUND, axis=0)
    if beyond.max() > 0.01:
        raise CdsError(
            f"In {beyond.max():.0%} of the transitions, action {beyond.argmax()} lies far beyond "
            "the range of the run to start from. Check its units, or leave out start_from."
        )


def _fit_scaling(
    data: Table | list[ImageDataset], config: ConfigDict, bounds: list[Bounds | None], apart: bool
) -> Scaling:
    if isinstance(data, Table):
        own = list(map(Statistics.of, single_task_tables(data))) if apart else None
        return fit_scaling(own or Statistics.of(data), config, bounds)
    own = [image_statistics([x], config, [limits]) for x, limits in zip(data, bounds, strict=False)]
    return fit_scaling(own if apart else image_statistics(data, config, bounds), config, bounds)


def prepare(
    tasks: Sequence[Task],
    pool: Source | None,
    config: ConfigDict,
    earlier: RunRecord | None = None,
    start: RunRecord | None = None,
) -> Problem:
    """Loads, checks, relabels and scales the data, and chooses the settings left open.

    A resumed run keeps the scaling and the choices of its `earlier` record. One that begins from
    another run keeps those of `start`, and its order of columns.
    """
    config = earlier.complete(config) if earlier else config
    config = start.complete(config, but=["network.dtype", "iql.max_value"]) if start else config

    datasets = load_sources(tasks, pool)
    if model := start or (earlier if earlier and earlier.started_from else None):
        datasets = _in_columns_of(model, tasks, datasets)
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    images = [dataset for dataset in datasets if isinstance(dataset, ImageDataset)]
    names = column_names(states)
    bounds = [_action_bounds(x, datasets[0].sizes, names["observation_layout"]) for x in tasks]

    apart = earlier.scaling.is_per_task if earlier else shares_nothing(config, datasets)
    data = index_images(tasks, images, config) if images else tabulate(tasks, states, config, apart)

    if earlier:
        scaling = earlier.scaling
    else:
        scaling = _fit_scaling(images or cast(Table, data.training), config, bounds, apart)
        if start:
            places = [start.names.index(t.name) if t.name in start.names else None for t in tasks]
            scaling = scaling.inheriting(start.scaling, places)
    data, scaling = data.scaled(scaling), scaling.within(bounds)
    if start:
        _refuse_wider_actions(cast(Table, data.training))
    config, chosen = choose_settings(config, data.training)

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
    record = RunRecord(
        config,
        records,
        scaling,
        **names,
        fingerprint=data.fingerprint,
        image_shape=data.training.sizes[2],
        observation_shape=states[0].observation_shape if states else None,
        chosen=earlier.chosen if earlier else chosen,
    )
    notes = dict.fromkeys([*data.notes, *_clipping_notes(tasks, scaling)])
    return Problem(data.training, data.held_out, record, tuple(notes))
