"""From the user's tasks to a scaled table, with every check that can be made before training."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config.settings import read
from cds_jax.data.alignment import VECTORS, column_names
from cds_jax.data.cameras import shapes_of
from cds_jax.data.coding import Coding
from cds_jax.data.dataset import Dataset, Layout
from cds_jax.data.held_out import Split
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.indexing import image_statistics, index_images
from cds_jax.data.images.stream import Stream
from cds_jax.data.inference import ActionSettings, describe_coding, extend_coding, infer_coding
from cds_jax.data.prepared import (
    POOL,
    Prepared,
    check_names,
    held_out_shares,
    load_sources,
    owners_of,
)
from cds_jax.data.provenance import Provenance, file_hashes
from cds_jax.data.relabel import fingerprint, relabel
from cds_jax.data.sampler import TAKEN, Table
from cds_jax.data.scaling import (
    Bounds,
    Scaling,
    Statistics,
    fit_scaling,
    single_task_tables,
)
from cds_jax.data.screened import Screened
from cds_jax.data.screening import screened
from cds_jax.data.tabulate import entries_of, tabulate
from cds_jax.data.task import AnyDataset, Source, Task
from cds_jax.data.zooms import with_zooms
from cds_jax.errors import CdsError, CdsWarning
from cds_jax.evaluation.action_space import FlatSpace
from cds_jax.evaluation.record import RunRecord, TaskRecord
from cds_jax.evaluation.rollouts import check_env
from cds_jax.host import one_blas_thread
from cds_jax.learners import LEARNERS
from cds_jax.learners.bc import only_clones
from cds_jax.sharing import Sharing
from cds_jax.storage.migrations import drawn_split
from cds_jax.storage.paths import AnyPath
from cds_jax.training.automatic import choose_columns, choose_learner, choose_settings
from cds_jax.training.cameras import as_chances, encode_cameras

OTHER_UNITS = 10  # If every action reaches so many times further, the units have changed.


@dataclasses.dataclass(frozen=True)
class Problem:
    """Tables in the networks' units, and the record of how they were made."""

    table: Table | Stream
    held_out: Table | Stream | None
    record: RunRecord
    notes: tuple[str, ...]
    trained: np.ndarray  # The identities of what it trains on, and of what its parents did.
    screened: Screened | None = None


def check_tasks(tasks: Sequence[Task], config: ConfigDict) -> None:
    check_names(tasks)
    sharing = Sharing.from_config(config)
    for task in tasks:
        if sharing.kind.needs_skills and task.skill is None:
            raise CdsError(
                f"sharing.rule={sharing.rule} needs each task's `skill`; {task.name!r} has none."
            )


def _shares_nothing(config: ConfigDict, datasets: Sequence[AnyDataset]) -> bool:
    """Whether there are several datasets and no task reads another's, so each has its own units.

    ACL pre-trains one encoder on all of them.
    """
    return not (Sharing.from_config(config).borrows or config.acl.enabled) and len(datasets) > 1


def _action_space(task: Task, dataset: AnyDataset, layout: Layout) -> FlatSpace | None:
    """Checks the task's environment against the data."""
    if task.env is None:
        return None
    with task.make_env() as env:
        space = check_env(task.name, env, dataset.sizes, layout, shapes_of(dataset.cameras))
    return space


def _clipping_notes(tasks: Sequence[Task], scaling: Scaling) -> list[str]:
    notes = []
    for index, task in enumerate(tasks):
        own = scaling.of_task(index)
        (floor, ceiling), (low, high) = own.action_limits, own.logged_limits
        lost = np.maximum(floor - low, high - ceiling)
        if (lost > 0.005 * (high - low)).any():
            i = int(lost.argmax())
            notes.append(
                f"Action {i} is logged from {low[i]:g} to {high[i]:g}, "
                f"beyond what the environment of task {task.name!r} allows. Its policy stays "
                f"from {floor[i]:g} to {ceiling[i]:g}. Check that both use the same units."
            )
    return notes


def _in_columns_of(
    start: RunRecord, tasks: Sequence[Task], datasets: Sequence[AnyDataset]
) -> list[AnyDataset]:
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    if not states or states[0].cameras:
        raise CdsError("The data has images, and start_from is for state data only.")
    return list(start.aligned(owners_of(tasks, states), states))


def _inherited_scaling(fitted: Scaling, start: RunRecord, tasks: Sequence[Task]) -> Scaling:
    """That of the run to start from, with a range that takes in the new actions."""
    places = [start.names.index(t.name) if t.name in start.names else None for t in tasks]
    old = fitted.inheriting(start.scaling, places)
    moving = old.action_radius > 0
    growth = fitted.action_radius[moving] / old.action_radius[moving]
    if moving.any() and growth.min() > OTHER_UNITS:
        raise CdsError(
            f"Every action reaches {growth.min():,.0f} or more times as far as in the run to "
            "start from. Check their units, or leave out start_from."
        )
    return old.reaching(fitted.action_low, fitted.action_high)


def _splits_of(
    record: RunRecord, tasks: Sequence[Task], datasets: Sequence[AnyDataset]
) -> list[Split]:
    """What a stored run held out."""
    if record.data:
        return [record.data[task.name].split for task in tasks]
    seed, shares = record.config.data.seed, held_out_shares(tasks, record.config)
    return [
        Split(*drawn_split(x.num_episodes, len(x) if isinstance(x, Dataset) else 0, share, seed))
        for x, share in zip(datasets, shares, strict=False)
    ]


def _trained_by(start: RunRecord, tasks: Sequence[Task], datasets: Sequence[Dataset]) -> np.ndarray:
    """The identities that a run without a list of them may have been trained on.

    They are known if each log begins with that run's data. Otherwise they may be any.
    """
    places = {task.name: i for i, task in enumerate(tasks)}
    if not start.started_from and set(start.names) <= set(places):
        theirs = [tasks[places[name]] for name in start.names]
        logs = [datasets[places[task.name]].select(slice(task.rows)) for task in start.tasks]
        logs += datasets[len(tasks) :]
        with warnings.catch_warnings(action="ignore", category=CdsWarning):
            table = relabel(theirs, logs)
        entries = entries_of(table, logs)
        kept = ~entries.mask(_splits_of(start, theirs, logs))
        if fingerprint(table, kept) == start.fingerprint:
            return entries.identities[kept]
    return np.concatenate([entries_of(x, [x]).identities for x in datasets])


def _load(
    tasks: Sequence[Task], pool: Source | None, earlier: RunRecord | None, start: RunRecord | None
) -> list[AnyDataset]:
    datasets = load_sources(tasks, pool)
    if model := start or (earlier if earlier and earlier.started_from else None):
        return _in_columns_of(model, tasks, datasets)
    return datasets


def _split(
    tasks: Sequence[Task],
    datasets: Sequence[AnyDataset],
    config: ConfigDict,
    apart: bool,
    earlier: RunRecord | None,
    trained: np.ndarray | None = None,
) -> Prepared:
    splits = _splits_of(earlier, tasks, datasets) if earlier else None
    if isinstance(datasets[0], ImageDataset):
        if not LEARNERS[config.learner].takes_images:
            raise CdsError(
                f"The data has images in shards, so the learner {config.learner} cannot take it. "
                "Set learner to qtopt, or read the shards with load_dataset(..., cameras=True)."
            )
        return index_images(tasks, cast(list[ImageDataset], datasets), config, splits)
    states = cast(list[Dataset], list(datasets))
    if only_clones(config):
        for i in (i for i, task in enumerate(tasks) if not task.has_rewards(states[i])):
            states[i] = dataclasses.replace(states[i], rewards=np.zeros(len(states[i]), np.float32))
    return tabulate(tasks, states, config, apart, splits, trained)


def check_data(
    record: RunRecord, tasks: Sequence[Task], pool: Source | None, workdir: AnyPath, advice: str
) -> None:
    """Raises unless these are the tasks, data and rewards of a stored run. It starts no JAX."""
    check_names(tasks)
    if conflicts := record.task_conflicts(tasks):
        raise CdsError("\n".join([f"{workdir} was trained on other tasks:", *conflicts, advice]))
    tasks = sorted(tasks, key=lambda task: record.names.index(task.name))
    with warnings.catch_warnings(action="ignore", category=CdsWarning):  # Training gave them.
        datasets = _load(tasks, pool, record, None)
        data = _split(tasks, datasets, record.config, record.scaling.is_per_task, record)
    digests = dict(zip([*record.names, POOL], data.digests, strict=False))
    record.refuse_other_data(data.fingerprint, digests, workdir, advice)


def _provenance(
    tasks: Sequence[Task], datasets: Sequence[AnyDataset], data: Prepared
) -> dict[str, Provenance]:
    names = [*(task.name for task in tasks), POOL]
    parts = zip(names, datasets, data.digests, [*data.splits, Split()], strict=False)
    return {name: Provenance(file_hashes(x), digest, *split) for name, x, digest, split in parts}


def _coding(
    table: Table,
    kinds: Dataset,
    config: ConfigDict,
    spaces: Sequence[FlatSpace | None],
    apart: bool,
    start: RunRecord | None,
) -> Coding | None:
    if start:
        return start.scaling.coding and extend_coding(start.scaling.coding, table)
    stated = [int(i) for space in spaces if space for i in np.flatnonzero(space.is_choice)]
    settings = read(ActionSettings, config.action)
    return infer_coding(table, kinds, settings, stated, config.observation.ignore, apart)


def _fit_scaling(
    data: Table | list[ImageDataset],
    config: ConfigDict,
    bounds: list[Bounds | None],
    apart: bool,
    coding: Coding | None,
) -> Scaling:
    if isinstance(data, Table):
        tables = single_task_tables(data) if apart else [data]
        own = [Statistics.of(table, coding) for table in tables]
        if LEARNERS[config.learner].takes_images:
            own = [
                x._replace(rewards=as_chances(t, config)) for x, t in zip(own, tables, strict=True)
            ]
        scaling = fit_scaling(own if apart else own[0], config, bounds)
        return with_zooms(scaling, data) if config.observation.zoom is True else scaling
    own = [image_statistics([x], config, [limits]) for x, limits in zip(data, bounds, strict=False)]
    return fit_scaling(own if apart else image_statistics(data, config, bounds), config, bounds)


def _screened(data: Prepared, config: ConfigDict) -> Prepared:
    if not (Sharing.from_config(config).kind.screens and isinstance(data.training, Table)):
        return data
    table, notes = screened(data.training, not only_clones(config)), list(data.notes)
    if table.screened is not None and len(pool := table.screened[table.bounds[-1] :]):
        taken = np.count_nonzero((pool == TAKEN).any(axis=1))
        notes.append(f"{taken:,} of the pool's {len(pool):,} transitions are like a task's own.")
    return data._replace(training=table, notes=notes)


@one_blas_thread()
def prepare(
    tasks: Sequence[Task],
    pool: Source | None,
    config: ConfigDict,
    earlier: RunRecord | None = None,
    start: RunRecord | None = None,
    trained: np.ndarray | None = None,
) -> Problem:
    """Loads, checks, relabels and scales the data, and chooses the settings left open.

    A resumed run keeps the scaling, the split and the choices of its `earlier` record. One that
    begins from another run keeps the scaling, the choices and the order of columns of `start`, and
    holds out nothing that it was `trained` on.
    """
    config = earlier.complete(config) if earlier else config
    anew = "network.dtype", "iql.max_value", "iql.least_breadth"
    config = start.complete(config, but=anew) if start else config

    datasets = _load(tasks, pool, earlier, start)
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    images = [dataset for dataset in datasets if isinstance(dataset, ImageDataset)]
    names = column_names(states)
    if images:
        names["observation_layout"] = images[0].observation_layout
    spaces = [_action_space(x, datasets[0], names["observation_layout"]) for x in tasks]
    bounds = [space and (space.low, space.high) for space in spaces]
    rewarded = list(map(Task.has_rewards, tasks, datasets))
    config, first_chosen = choose_learner(config, any(rewarded))

    apart = earlier.scaling.is_per_task if earlier else _shares_nothing(config, datasets)
    if start and trained is None:
        trained = _trained_by(start, tasks, states)
    data = _split(tasks, datasets, config, apart, earlier, trained)

    config, hidden = choose_columns(config, data.training)
    if earlier:
        scaling = earlier.scaling
    else:
        table = cast(Table, data.training)
        coding = _coding(table, states[0], config, spaces, apart, start) if states else None
        scaling = _fit_scaling(images or table, config, bounds, apart, coding)
        scaling = _inherited_scaling(scaling, start, tasks) if start else scaling
    data, scaling = data.scaled(scaling), scaling.within(bounds)
    data = _screened(data, config)
    seen = encode_cameras(data, states, config, earlier.encoder if earlier else None)
    config, chosen = choose_settings(config, seen.outline)

    records = tuple(
        TaskRecord(
            task.name,
            task.skill,
            rows=len(dataset),
            source=dataset.source,
            env_id=task.env if isinstance(task.env, str) else None,
            has_functions=bool(task.reward or task.terminal or callable(task.env)),
            has_rewards=has_rewards,
        )
        for task, dataset, has_rewards in zip(tasks, datasets, rewarded, strict=False)
    )
    record = RunRecord(
        config,
        records,
        scaling,
        **names,
        fingerprint=data.fingerprint,
        image_shape=datasets[0].sizes[2],
        observation_shape=states[0].observation_shape if states else None,
        chosen=earlier.chosen if earlier else first_chosen | hidden | chosen,
        data=_provenance(tasks, datasets, data),
        headers={x: states[0].headers[x] for x in VECTORS if states and x in states[0].headers},
        encoder=seen.encoder,
    )
    taken = describe_coding(scaling.coding, record.columns, scaling.of_task(0).observation_gain)
    notes = dict.fromkeys([*data.notes, *taken, *_clipping_notes(tasks, scaling)])
    trained = data.trained if trained is None else np.union1d(trained, data.trained)
    decisions = data.training.screened if isinstance(data.training, Table) else None
    kept = None if decisions is None else Screened(data.trained, decisions)
    return Problem(seen.training, seen.held_out, record, tuple(notes), trained, kept)
