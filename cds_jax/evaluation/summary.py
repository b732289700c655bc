"""A policy's scores for each task and on average, as a JSON object and as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.images.stream import Stream
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task
from cds_jax.domains import load_domain
from cds_jax.errors import CdsError
from cds_jax.evaluation.held_out import CAVEAT, held_out_measures
from cds_jax.evaluation.movement import describe_movement, movement
from cds_jax.evaluation.policy import Policy, restore_policy
from cds_jax.evaluation.rollouts import Episode, Watcher, episode_seeds, roll_out
from cds_jax.storage.paths import PathLike
from cds_jax.terminal import format_table

Summary = dict[str, Any]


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
    if isinstance(held_out, Table) and (moved := movement(policy, held_out)):
        summary["movement"] = moved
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
    if not columns:
        return f"step {summary['step']:,}: no episodes and no held-out data to score"
    if summary["mean"]["return"] is not None:
        columns.append("episodes")
    rows = [[f"step {summary['step']:,}", *columns]]
    for name, scores in [*summary["tasks"].items(), ("mean", summary["mean"])]:
        rows.append([name, *(cell(column, scores.get(column)) for column in columns)])
    notes = [summary["note"]] if "note" in summary else []
    return "\n".join([format_table(rows), *notes, *describe_movement(summary.get("movement", {}))])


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
            "have an `env`. Without one, try `evaluate --offline` or cds_jax.estimate."
        )
    for task in tasks:
        policy.task_index(task.name)
    return summarize(policy, tasks, episodes or policy.record.config.eval.episodes or 10)


def evaluate(
    workdir: PathLike,
    tasks: Sequence[Task] | None = None,
    *,
    episodes: int | None = None,
    step: int | str | None = None,
) -> Summary:
    """Scores a checkpoint in the environments of `tasks`, or of the run's own tasks."""
    policy = restore_policy(workdir, step)
    return evaluate_policy(policy, tasks or recover_tasks(policy), episodes)
