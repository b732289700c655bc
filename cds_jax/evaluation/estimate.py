"""Whether a policy beats the logged behaviour, from logs alone, or why the logs cannot tell."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from cds_jax.config import default_config, settled, update
from cds_jax.data.alignment import align
from cds_jax.data.dataset import Dataset
from cds_jax.data.prepared import POOL, check_names, load_sources, owners_of
from cds_jax.data.relabel import take_rows
from cds_jax.data.sampler import Table
from cds_jax.data.tabulate import tabulate
from cds_jax.data.task import Source, Task, resolve
from cds_jax.errors import CdsError, listing, unknown
from cds_jax.evaluation.assumptions import Regression, same_dynamics
from cds_jax.evaluation.coverage import Coverage
from cds_jax.evaluation.estimator import Controllers, Estimator
from cds_jax.evaluation.evidence import Act, Evidence, Features
from cds_jax.evaluation.policy import Policy, restore_policy
from cds_jax.evaluation.trials import Trials, check_trials, trial_returns
from cds_jax.evaluation.verdict import Verdict, in_words, judge
from cds_jax.storage.paths import PathLike
from cds_jax.terminal import format_table

AnyPolicy = Callable[[np.ndarray, str], np.ndarray]
Estimate = dict[str, Any]

METHODS = "model", "fqe"
NO_IMAGES = "Estimates are for state observations only. Judge a policy for images in an `env`."


def _checked_actions(act: Act, task: str, width: int, observations: np.ndarray) -> np.ndarray:
    actions, count = np.asarray(act(observations.copy())), len(observations)
    fits = actions.shape[:1] == (count,) and actions.size == count * width
    if not fits or actions.dtype.kind not in "biuf":
        raise CdsError(
            f"For task {task!r} and observations of shape {observations.shape}, the policy "
            f"returned {actions.dtype} {actions.shape}. It must return numbers of shape "
            f"{count, width}."
        )
    if not np.isfinite(actions).all():
        raise CdsError(f"For task {task!r}, the policy returned NaN or infinity.")
    return actions.reshape(count, width)


def controllers(policy: AnyPolicy, task: str, width: int) -> Controllers:
    """A trained policy samples and keeps its chunks, as it will when it runs."""
    seeds = itertools.count()

    def start() -> Act:
        if isinstance(policy, Policy):
            act = policy.controller(task, next(seeds))
            return functools.partial(_checked_actions, act, task, width)
        return functools.partial(_checked_actions, lambda x: policy(x, task), task, width)

    return start


def load_table(
    policy: AnyPolicy, tasks: Sequence[Task], pool: Source | None, trials: Mapping[str, Source]
) -> tuple[Table, Features, dict[str, Dataset]]:
    """All the logs in one table, in the user's units, and the trials with the same columns."""
    logs = load_sources(tasks, pool)
    datasets = [*logs, *map(resolve, trials.values())]
    states = [
        dataset for dataset in datasets if isinstance(dataset, Dataset) and not dataset.cameras
    ]
    if len(states) < len(datasets):
        raise CdsError(NO_IMAGES)
    for task, own in zip(tasks, states, strict=False):
        if task.reward is None and own.rewards is None:
            raise CdsError(
                f"A return cannot be estimated for task {task.name!r}, since its data has no "
                "rewards. Give the task a `reward` function, or score the policy in an `env`."
            )
    config = update(default_config(), {"data.held_out": 0.0})
    owners = [*owners_of(tasks, logs), *(f"the trials of task {name!r}" for name in trials)]
    if isinstance(policy, Policy):
        states = policy.record.aligned(owners, states)
        config.data.drop_glitches = policy.record.config.data.drop_glitches
    else:
        states = list(align(owners, states))
    table = cast(Table, tabulate(tasks, states[: len(logs)], config).training)
    features = Features.create(table, states[0])
    tried = dict(zip(trials, states[len(logs) :], strict=True))
    return table._replace(actions=features(table.actions)), features, tried


def _only(table: Table, logs: np.ndarray) -> Table:
    """Without the rows of the logs that this mask leaves out."""
    sizes = np.diff([*table.bounds, len(table.actions)])[: len(logs)]
    successors = np.where(table.episode_ends, -1, np.arange(1, len(table.actions) + 1))
    return take_rows(table, np.flatnonzero(np.repeat(logs, sizes)), successors)


def fit_estimators(
    table: Table, features: Features, tasks: Sequence[Task], discount: float, seen: np.ndarray
) -> Iterator[tuple[Estimator, list[str]]]:
    """Each task's, with the logs that it leaves out for their dynamics."""
    names, coarse = (
        [*(x.name for x in tasks), POOL],
        Coverage(table.observations, table.actions, seen).has_gaps,
    )
    same = same_dynamics(Regression(table, seen), coarse)
    for logs in np.unique(same, axis=0):  # Tasks that borrow the same logs are fitted together.
        part, group = _only(table, logs), np.flatnonzero((same == logs).all(axis=1)).tolist()
        evidence = [Evidence(part, features, i, tasks[i], discount, seen) for i in group]
        for estimator in Estimator.for_tasks(evidence):
            yield estimator, [names[i] for i in np.flatnonzero(~logs)]


def _trials_by_task(trials: Source | Mapping[str, Source] | None, names: list[str]) -> dict:
    """A dict may be a log's columns too, so it names tasks only if it holds no array."""
    if trials is None:
        return {}
    if isinstance(trials, Mapping) and not any(hasattr(x, "shape") for x in trials.values()):
        strangers = [name for name in trials if name not in names]
        if not strangers:
            return dict(trials)
        if len(names) > 1 or len(trials) == 1:
            raise unknown("task", strangers[0], names)
    if len(names) > 1:
        raise CdsError(f"Say which task the trials are of, as in trials={{{names[0]!r}: LOG}}.")
    return {names[0]: trials}


def estimate(
    policy: PathLike | Policy | AnyPolicy,
    tasks: Sequence[Task],
    *,
    pool: Source | None = None,
    discount: float | None = None,
    method: str | None = None,
    trials: Source | Mapping[str, Source] | None = None,
) -> Estimate:
    """Whether a policy earns more than each task's logged behaviour, without an environment.

    Args:
        policy: A workdir, a `Policy`, or a function from observations [n, size] and a task's name
            to actions [n, size]. A trained policy acts through its `controller`.
        tasks: As for `train`. A task with a reward function is estimated on all the logs that
            have its dynamics, and one without on its own.
        pool: Data that belongs to no task.
        discount: By default the run's, or for a function the default config's.
        method: Whose gain to report. Both "model", the default, and "fqe" always run.
        trials: A log of three or more real episodes of the policy, or a dict of logs by task.

    Returns:
        `discount`, `mean`, and under `tasks` for each name: the `verdict`, which is "better",
        "worse" or "not shown", the `gain` in discounted return with its 95% `gain_interval`, and
        the `trials_needed` to settle it. The page on estimates lists the other keys.
    """
    if method not in (None, *METHODS):
        raise unknown("method", method, METHODS)
    policy = policy if callable(policy) else restore_policy(policy)
    config = policy.record.config if isinstance(policy, Policy) else settled(default_config())
    discount = float(config.discount if discount is None else discount)
    if not 0 <= discount < 1:
        raise CdsError(f"An estimate needs a discount from 0 to under 1, but it is {discount}.")
    check_names(tasks)
    known = {task.name: task for task in tasks}
    if isinstance(policy, Policy):
        if policy.record.cameras:
            raise CdsError(NO_IMAGES)
        for name in known:
            policy.task_index(name)

    table, features, tried = load_table(policy, tasks, pool, _trials_by_task(trials, [*known]))
    for name, log in tried.items():  # Mistakes are named before the costly fits.
        check_trials(known[name], log)
    acts = {name: controllers(policy, name, features.width) for name in known}
    for act in acts.values():
        act()(table.observations[:2])
    seen, verdicts = ~np.isin(np.arange(table.sizes[0]), config.observation.ignore), {}
    for estimator, left_out in fit_estimators(table, features, tasks, discount, seen):
        name, played = estimator.evidence.task.name, None
        findings = estimator.findings(acts[name])
        if name in tried:
            starts, returns, unseen = trial_returns(known[name], estimator.evidence, tried[name])
            played = Trials(returns, estimator.predictions(acts[name], starts), unseen)
        verdicts[name] = judge(findings, played, method or METHODS[0]) | {
            "starts": estimator.evidence.starts_in_words,
            "history": estimator.model.lags,
            "left_out": left_out,
        }
    return gather_estimates({name: verdicts[name] for name in known}, discount)


def gather_estimates(verdicts: dict[str, Verdict], discount: float) -> Estimate:
    names = "value", "logged_value", "gain"
    mean = {name: float(np.mean([own[name] for own in verdicts.values()])) for name in names}
    return {"discount": discount, "tasks": verdicts, "mean": mean}


def format_estimate(found: Estimate) -> str:
    """A table and notes, and last each task's verdict."""
    columns = "estimated return", "95% interval", "logged", "verdict"
    rows, notes = [[f"discount {found['discount']:g}", *columns]], []
    for name, own in found["tasks"].items():
        interval = "{:,.4g} to {:,.4g}".format(*own["interval"])
        figures = f"{own['value']:,.4g}", interval, f"{own['logged_value']:,.4g}"
        rows.append([name, *figures, own["verdict"]])
        notes.append(f"{name} starts from {own['starts']}.")
        if own["left_out"]:
            others = listing(own["left_out"])
            notes.append(f"{name} leaves out logs that do not show its dynamics: {others}.")
        if steps := own["history"]:
            notes.append(
                f"The observations of {name} are not its whole state, so the estimate also uses "
                f"the last {steps} step{'s' * (steps > 1)}. A policy might gain from them too."
            )
    mean = found["mean"]
    rows.append(["mean", f"{mean['value']:,.4g}", "", f"{mean['logged_value']:,.4g}", ""])
    verdicts = itertools.starmap(in_words, found["tasks"].items())
    return "\n".join([format_table(rows), *notes, *verdicts])
