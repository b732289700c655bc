"""A policy's scores for each task and on average, as a JSON object and as a table."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.images.stream import Stream
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task, resolve
from cds_jax.domains import load_domain
from cds_jax.errors import CdsError, listing, unknown
from cds_jax.evaluation.held_out import CAVEAT, held_out_measures
from cds_jax.evaluation.policy import Policy, restore_policy
from cds_jax.evaluation.replay import Steps, describe_replay, held_out_steps, replay
from cds_jax.evaluation.rollouts import Episode, Watcher, episode_seeds, roll_out
from cds_jax.storage.paths import PathLike
from cds_jax.terminal import format_table

Summary = dict[str, Any]
Named = Collection[Any] | Mapping[str, Collection[Any]]  # Episodes' ids, or those of each task.


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def success_variance(rate: float, episodes: int) -> float:
    """Of a measured success rate, by Agresti and Coull: it is not 0 at 0% or 100%."""
    eased = (rate * episodes + 2) / (episodes + 4)
    return eased * (1 - eased) / (episodes + 4)


def episode_scores(episodes: Sequence[Episode]) -> dict[str, Any]:
    reported = any(episode.success is not None for episode in episodes)
    return {
        "return": _mean([episode.total_reward for episode in episodes]),
        "success": _mean([bool(episode.success) for episode in episodes]) if reported else None,
        "episodes": len(episodes),
    }


def summarize(
    policy: Policy,
    tasks: Sequence[Task],
    episodes: int,
    held_out: Table | Stream | None = None,
    watch: Watcher | None = None,
) -> Summary:
    """Rolls out the tasks that have an environment, and measures those with held-out data.

    A checkpoint that was chosen as the best plays other episodes than those that chose it.
    """
    measures = {} if held_out is None else held_out_measures(policy, held_out)
    scores, errors = {}, {}
    for task in tasks:
        seeds = episode_seeds(policy.record.config.seed, task.name, episodes, policy.is_best)
        played = roll_out(policy, task, seeds, watch) if task.env is not None and seeds else []
        scores[task.name] = episode_scores(played) | measures.get(task.name, {})
        if len(returns := [episode.total_reward for episode in played]) > 1:
            errors[task.name] = float(np.std(returns, ddof=1) / np.sqrt(len(returns)))
    columns = dict.fromkeys(column for row in scores.values() for column in row)
    mean = {column: _mean([row.get(column) for row in scores.values()]) for column in columns}
    del mean["episodes"]
    summary = {"step": policy.step, "tasks": scores, "mean": mean, "return_errors": errors}
    if isinstance(held_out, Table):
        summary |= replay(policy, held_out_steps(policy, held_out))
    return summary | ({"note": CAVEAT} if measures else {})


def ranking_score(mean: Mapping[str, float | None]) -> float | None:
    """What makes a checkpoint the best: success if the environments report it, else return."""
    return mean.get("return") if mean.get("success") is None else mean["success"]


def format_summary(summary: Summary) -> str:
    def cell(column: str, value: float | None) -> str:
        if value is None:
            return "-"
        return f"{value:.1%}" if column == "success" else f"{value:,.5g}"

    columns = [column for column, value in summary["mean"].items() if value is not None]
    notes = ([summary["note"]] if "note" in summary else []) + [*describe_replay(summary)]
    if not columns:
        nothing = f"step {summary['step']:,}: no episodes and no held-out data to score"
        return "\n".join(notes) or nothing
    if summary["mean"]["return"] is not None:
        columns.append("episodes")
    rows = [[f"step {summary['step']:,}", *columns]]
    for name, scores in [*summary["tasks"].items(), ("mean", summary["mean"])]:
        rows.append([name, *(cell(column, scores.get(column)) for column in columns)])
    return "\n".join([format_table(rows), *notes])


def recover_tasks(policy: Policy) -> list[Task]:
    """The tasks of a run, as far as its workdir can tell them. Their data is not touched."""
    record = policy.record
    if record.config.domain:
        return load_domain(record.config)[0]
    for task in record.tasks:
        if task.env_id is not None and task.has_functions:
            raise CdsError(
                f"Task {task.name!r} is scored by a Python function, which a workdir cannot hold. "
                "Call cds_jax.evaluate(workdir, tasks), or train from a config file that defines "
                "get_tasks(config)."
            )
    return [Task(task.name, data={}, env=task.env_id) for task in record.tasks]


def evaluate_policy(policy: Policy, tasks: Sequence[Task], episodes: int | None = None) -> Summary:
    """Rolls a restored policy out, by default for as many episodes as its run did."""
    if episodes is not None and episodes < 1:
        raise CdsError(f"episodes must be 1 or more, but it is {episodes}.")
    if all(task.env is None for task in tasks):
        raise CdsError(
            "There is no environment to roll out in: a workdir keeps Gymnasium ids and the names "
            "of domains, but no functions. Call cds_jax.evaluate(workdir, tasks) with tasks that "
            "have an `env`. Without one, name logged episodes as in episodes=[3, 17], or try "
            "`evaluate --offline` or cds_jax.estimate."
        )
    for task in tasks:
        policy.task_index(task.name)
    return summarize(policy, tasks, episodes or policy.record.config.eval.episodes or 10)


def _named_steps(policy: Policy, task: Task, names: Collection[Any]) -> Steps:
    policy.task_index(task.name)
    if isinstance(task.data, Mapping) and not task.data:
        raise CdsError(
            "A workdir holds no data. Call cds_jax.evaluate(workdir, tasks, episodes=[...]), or "
            "train from a config file that defines get_tasks(config)."
        )
    if not isinstance(log := resolve(task.data), Dataset):
        raise CdsError(
            f"To replay task {task.name!r}, read it with load_dataset(..., cameras=True)."
        )
    (log,) = policy.record.aligned([f"task {task.name!r}"], [log])
    ids, names = log.episodes_in_source.astype(str), list(map(str, names))
    if not names:
        raise CdsError(f"No episode of task {task.name!r} is named. Give the id of one or more.")
    if missing := sorted({*names} - {*np.unique(ids)}):
        raise CdsError(
            f"The data of task {task.name!r} has no episode {listing(missing)}. It has "
            f"{listing(list(dict.fromkeys(ids.tolist())))}."
        )
    log = log.select(np.isin(ids, names))
    if log.episode_ends.all():
        raise CdsError(f"The episodes of task {task.name!r} need two steps or more to be replayed.")
    return Steps(log.observations, log.actions, log.episode_ends, log.cameras, log.frames)


def evaluate_on_logs(policy: Policy, tasks: Sequence[Task], episodes: Named) -> Summary:
    """Sets the policy's actions beside those of logged episodes."""
    known = {task.name: task for task in tasks}
    named = episodes if isinstance(episodes, Mapping) else dict.fromkeys(known, episodes)
    if strangers := [name for name in named if name not in known]:
        raise unknown("task", strangers[0], known)
    logs = {name: _named_steps(policy, known[name], own) for name, own in named.items()}
    return summarize(policy, [known[name] for name in named], 0) | replay(policy, logs)


def evaluate(
    workdir: PathLike,
    tasks: Sequence[Task] | None = None,
    *,
    episodes: int | Named | None = None,
    step: int | str | None = None,
) -> Summary:
    """Scores a checkpoint in environments, or on logged episodes.

    Args:
        workdir: Of a run or a tuning.
        tasks: By default the run's own.
        episodes: How many to play in each task's `env`. Or the ids of episodes in each task's data,
            or a dict of them by task. Those need no environment, and give `action_errors`.
        step: A checkpoint's step, or "best". By default the last.
    """
    policy = restore_policy(workdir, step)
    tasks = tasks or recover_tasks(policy)
    if isinstance(episodes, Collection):
        return evaluate_on_logs(policy, tasks, episodes)
    return evaluate_policy(policy, tasks, episodes)
