"""`train`: checks the request, starts or resumes the runs, and hands them to the loop."""

import contextlib
import copy
import dataclasses
import itertools
import os
import uuid
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import jax
from ml_collections import ConfigDict

from cds_jax.config import default_config, flatten, update, validate
from cds_jax.data.frame_table import FrameTable
from cds_jax.data.sampler import Table
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError
from cds_jax.evaluation.policy import Policy
from cds_jax.evaluation.record import RunRecord
from cds_jax.evaluation.summary import Summary
from cds_jax.sharing.rules import refuse_unread_settings
from cds_jax.storage.checkpoints import read_checkpoint, saved_steps
from cds_jax.storage.lease import Lease, claimed
from cds_jax.storage.paths import AnyPath, PathLike, as_path
from cds_jax.storage.trees import fill
from cds_jax.training.devices import Devices
from cds_jax.training.feeds import streamed_feed, table_feed
from cds_jax.training.loop import Loop
from cds_jax.training.problem import Problem, check_tasks, prepare
from cds_jax.training.processes import connect_collectives, exchange
from cds_jax.training.run import OnMetrics, Run, saved_record, say
from cds_jax.training.step import Trainer, TrainState
from cds_jax.training.warm_start import TRAINED, inherit, load_start, read_trained, write_trained

ADVICE = (
    "Give the same ones to resume, or choose another workdir. With start_from, a new run begins "
    "with this one's networks."
)


def _configs_by_folder(config: ConfigDict, workdir: AnyPath) -> dict[AnyPath, ConfigDict]:
    """Each of several seeds gets the workdir and config that it would have alone."""
    if not config.seeds:
        return {workdir: copy.deepcopy(config)}
    return {
        workdir / f"seed_{seed}": update(copy.deepcopy(config), {"seed": seed, "seeds": ()})
        for seed in config.seeds
    }


def _claim(
    folders: Sequence[AnyPath], timeout: float, leads: bool, stack: contextlib.ExitStack
) -> dict[AnyPath, Lease]:
    """The first process takes the leases. The others read nothing until then, or fail with it."""
    leases = {}
    try:
        if leads:
            leases = dict(zip(folders, stack.enter_context(claimed(folders, timeout)), strict=True))
    except (CdsError, OSError) as error:
        exchange(str(error))
        raise
    if refusal := exchange()[0]:
        raise CdsError(refusal)
    return leases


def _common_step(folders: Sequence[AnyPath]) -> int | None:
    """The last step that all seeds have saved. A kill can leave some a checkpoint ahead."""
    steps = [set(saved_steps(folder)) for folder in folders]
    common = set.intersection(*steps)
    if not common and max(map(len, steps)) > 1:
        raise CdsError(
            f"The seeds in {folders[0].parent} have no checkpoint in common, so they cannot go on "
            "in one program. Resume each alone, with `seed` and its own folder as the workdir."
        )
    return max(common, default=None)


def _announce(problem: Problem, config: ConfigDict, devices: Devices, step: int | None) -> None:
    for task in problem.record.tasks:
        say(f"{task.name}: {task.rows:,} transitions from {task.source}")
    for note in problem.notes:
        say(f"note: {note}")
    values, chosen = flatten(config), problem.record.chosen
    for reason, fields in itertools.groupby(chosen, chosen.get):
        say(f"{', '.join(f'{field}={values[field]}' for field in fields)}, since {reason}.")
    start = "" if step is None else f", resuming from step {step:,}"
    if step is None and problem.record.started_from:
        start = f", starting from {problem.record.started_from}"
    say(f"Training {config.learner} with the {config.sharing.rule} rule on {devices}{start}.")


def _first_state(
    trainer: Trainer,
    table: Table | None,
    seed: int,
    run: Run,
    old: Policy | None,
    record: RunRecord,
) -> TrainState:
    state = trainer.first_state(seed)
    if table is None:
        return state
    if old:
        return state._replace(learner=inherit(old, record, table, state.learner))
    key = jax.random.fold_in(state.key, 2**32 - 1)
    learner, metrics = jax.device_get(trainer.learner.pretrain(state.learner, table, key))
    run.log(0, {name: float(value) for name, value in metrics.items()})
    return state._replace(learner=learner)


def _overlap(origin: str, workdir: PathLike) -> bool:
    """Whether the workdir is `origin` or lies inside it, also through a link."""
    outer, inner = (
        x if "://" in x else os.path.realpath(x) for x in (origin, str(as_path(workdir)))
    )
    return PurePath(inner).is_relative_to(outer)


def _for_seed(on_metrics: OnMetrics | None, seed: int) -> OnMetrics | None:
    return on_metrics and (lambda step, metrics: on_metrics(step, {"seed": seed, **metrics}))


def train(
    tasks: Sequence[Task],
    config: ConfigDict | None = None,
    workdir: PathLike = "runs/cds",
    *,
    pool: Source | None = None,
    start_from: PathLike | None = None,
    on_metrics: OnMetrics | None = None,
) -> Summary:
    """Trains one policy for all tasks. Called again with the same workdir, it resumes.

    Args:
        tasks: Their order does not matter when resuming.
        config: From `default_config` or `load_config`.
        workdir: Receives the config, metrics, checkpoints and `summary.json`. A folder, or
            `gs://BUCKET/FOLDER`.
        pool: Data that belongs to no task, for all of them to borrow from.
        start_from: The workdir of a run whose last networks to begin with. It is only read.
        on_metrics: Called with the step and a dict of numbers whenever these are logged. With
            `config.seeds`, the dict has a "seed". If it raises, training stops.

    Returns:
        The content of `summary.json`. With `config.seeds`, `{"seeds": {seed: summary}}`.
        Processes other than the first get empty summaries.
    """
    config = default_config() if config is None else config
    validate(config)
    check_tasks(tasks, config)
    configs = _configs_by_folder(config, as_path(workdir))
    origin = None if start_from is None else str(as_path(start_from))
    if origin is not None and _overlap(origin, workdir):
        raise CdsError(
            f"The workdir must lie apart from {origin}, which start_from leaves as it is."
        )
    devices = Devices.start(config)
    connect_collectives(devices.mesh)

    with contextlib.ExitStack() as stack:
        leases = _claim(list(configs), config.devices.timeout, devices.leads, stack)
        saved = {folder: saved_record(folder, own, tasks) for folder, own in configs.items()}
        earlier = next(filter(None, saved.values()), None)
        if earlier:
            tasks = sorted(tasks, key=lambda task: earlier.names.index(task.name))
        step = _common_step(list(configs))
        origin = (earlier.started_from if earlier else None) if origin is None else origin
        old = load_start(as_path(origin), config) if origin and step is None else None
        if not earlier:  # A stored run keeps its rule, whatever else it was given.
            refuse_unread_settings(old.record.complete(config) if old else config)
        if origin and old:  # No checkpoint is there yet, so no earlier attempt binds this one.
            problem = prepare(tasks, pool, config, None, old.record, read_trained(as_path(origin)))
        else:
            problem = prepare(tasks, pool, config, earlier)
            origin = earlier.started_from if earlier else origin
            digests = {name: own.digest for name, own in problem.record.data.items()}
            for folder, stored in saved.items():
                if stored:
                    stored.refuse_other_data(problem.record.fingerprint, digests, folder, ADVICE)
        record = dataclasses.replace(problem.record, started_from=origin)
        problem, config = dataclasses.replace(problem, record=record), record.config
        configs = _configs_by_folder(config, as_path(workdir))

        devices.require_same(data=problem.record.fingerprint, checkpoint=step)
        devices.require_same(precision=config.network.dtype)
        data: Any = problem.table
        trainer = Trainer.create(config, data, [t.skill for t in tasks], devices.mesh)
        states = []
        if step is not None:
            template = jax.eval_shape(trainer.init, 0)
            states = [fill(template, read_checkpoint(folder, step)) for folder in configs]
        if devices.leads:
            _announce(problem, config, devices, step)

        table, runs = None, []
        if isinstance(data, Table):
            table = devices.put(data)
            feed = table_feed(trainer, table, len(configs))
        else:
            seeds = [own.seed for own in configs.values()]
            stream = streamed_feed(trainer, data, config, devices, seeds, step or 0)
            feed = stack.enter_context(stream)
            table = data.table if isinstance(data, FrameTable) else None
        for folder, own in configs.items():
            listener = _for_seed(on_metrics, own.seed) if config.seeds else on_metrics
            stored, lease = saved[folder], leases.get(folder)
            named = dataclasses.replace(record, id=stored.id if stored else uuid.uuid4().hex)
            # Only a run that has just read its parent knows what that was trained on.
            is_new = old or not (stored and (origin or (folder / TRAINED).exists()))
            if lease and table is not None and is_new:
                lease.confirm()
                write_trained(folder, problem.trained)
            if lease and problem.screened:
                problem.screened.write(folder)
            its = dataclasses.replace(problem, record=named)
            runs.append(Run(folder, own, tasks, its, lease, step or 0, listener))
            stack.callback(runs[-1].close)
            if step is None:
                states.append(_first_state(trainer, table, own.seed, runs[-1], old, record))
        Loop(config, feed, devices, runs, states).run()
        summaries = [run.finish(pool) for run in runs]
        exchange()  # The others wait here for an estimate, which could outlast their shutdown.
    return (
        {"seeds": dict(zip(config.seeds, summaries, strict=True))} if config.seeds else summaries[0]
    )
