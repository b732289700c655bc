"""Sets off-policy estimates beside rollouts, for every stored policy under a folder.

python -m results.calibration EXPERIMENT FOLDER EPISODES [OTHER_ENV/bin/python]

The rows go to calibration.csv, and the same command goes on where it stopped. Given a Python that
has d3rlpy, it adds the estimates of d3rlpy's FQE.
"""

import dataclasses
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import SupportsFloat, cast

import numpy as np
from scipy import stats

import cds_jax as cds
from cds_jax.data.relabel import relabel
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.ogbench.catalog import DATASETS
from cds_jax.evaluation.evidence import logged_starts
from cds_jax.evaluation.model_values import discounted_returns
from cds_jax.evaluation.rollouts import Episode, episode_seeds, roll_out
from cds_jax.installation import commit
from results.logged_starts import LoggedStarts
from results.store import Record, grouped, read, replace
from results.tables import text_table

FEWEST_RANKED = 4


def discounted_return(episode: Episode, discount: float) -> float:
    """A time limit does not end it."""
    alive = np.append(np.ones(len(episode.rewards)), not episode.terminated)
    return float(discounted_returns(np.array(episode.rewards), alive, discount))


def played(policy: cds.Policy, task: cds.Task, count: int) -> list[float]:
    episodes = roll_out(policy, task, episode_seeds(0, task.name, count, fresh=True))
    return [discounted_return(episode, policy.record.config.discount) for episode in episodes]


def peer_estimates(policy: cds.Policy, tasks: list[cds.Task], python: str) -> Iterator[float]:
    """For each task, from all the tasks' transitions."""
    table = relabel(tasks, [cast(cds.Dataset, resolve(task.data)) for task in tasks])
    script, discount = Path(__file__).with_name("fqe_worker.py"), policy.record.config.discount
    for index, task in enumerate(tasks):
        starts = table.observations[logged_starts(table, index)[0]]
        with tempfile.NamedTemporaryFile(suffix=".npz") as file:
            np.savez(
                file.name,
                observations=table.observations,
                actions=table.actions,
                rewards=table.rewards[:, index],
                next_observations=table.next_observations,
                next_actions=policy(table.next_observations, task.name),
                terminals=table.terminals[:, index],
                starts=starts,
                first_actions=policy(starts, task.name),
            )
            yield float(subprocess.check_output([python, "-I", script, file.name, str(discount)]))


def measure(workdir: Path, count: int, python: str | None) -> Iterator[Record]:
    policy = cds.load_policy(workdir)
    config = policy.record.config
    tasks, pool = load_domain(config)
    started = time.perf_counter()
    found = cds.estimate(policy, tasks, pool=pool)
    seconds = time.perf_counter() - started
    peers = peer_estimates(policy, tasks, python) if python else None
    for task in tasks:
        own = found["tasks"][task.name]
        returns = played(policy, task, count)
        figures: dict[str, SupportsFloat] = {}
        if config.domain == "ogbench":
            figures["from_evaluation_starts"] = np.mean(returns)
            env = functools.partial(LoggedStarts, DATASETS[config.ogbench.dataset])
            returns = played(policy, dataclasses.replace(task, env=env), count)
        figures |= {
            "rollouts": np.mean(returns),
            "standard_error": np.std(returns, ddof=1) / np.sqrt(count),
            "estimate": own["value"],
            **dict(zip(("low", "high"), own["interval"], strict=True)),
            **({"d3rlpy": next(peers)} if peers else {}),
            "seconds": seconds,
        }
        yield {
            "task": task.name,
            "doubt": " ".join(doubt for doubt in own["doubts"] if doubt != "unproven"),
            "commit": commit(),
            **{name: f"{float(value):.5g}" for name, value in figures.items()},
        }


def main(experiment: str, folder: str, episodes: str, python: str | None = None) -> None:
    for path in sorted(Path(folder).glob("**/config.json")):
        names = {"experiment": experiment, "policy": str(path.parent.relative_to(folder))}
        if not read("calibration", **names):
            replace("calibration", measure(path.parent, int(episodes), python), **names)


def _ranking(rows: list[Record], column: str) -> tuple[str, str]:
    """The means over tasks of Spearman's correlation and of the first choice's regret.

    Regret is a share of the range of the task's rollouts. A task needs four policies to count.
    """
    figures = []
    for own in grouped("task", rows).values():
        truth, guess = (np.array([float(row[x]) for row in own]) for x in ("rollouts", column))
        if len(own) >= FEWEST_RANKED and np.ptp(truth) and np.ptp(guess):
            regret = (truth.max() - truth[guess.argmax()]) / np.ptp(truth)
            figures.append((stats.spearmanr(truth, guess).statistic, regret))
    if not figures:
        return "", ""
    correlation, regret = np.mean(figures, axis=0)
    return f"{correlation:.2f}", f"{regret:.0%}"


def _accuracy(rows: list[Record], ranges: dict[str, float]) -> tuple[str, str]:
    """The mean error as a share of each task's range, and the intervals' coverage."""
    if not rows:
        return "", ""
    errors = [abs(float(x["estimate"]) - float(x["rollouts"])) / ranges[x["task"]] for x in rows]
    inside = [float(x["low"]) <= float(x["rollouts"]) <= float(x["high"]) for x in rows]
    return f"{np.mean(errors):.0%}", f"{np.mean(inside):.0%}"


def _lines(rows: list[Record]) -> Iterator[tuple[str, list[Record], tuple[str, ...]]]:
    tasks = grouped("task", rows).items()
    ranges = {task: np.ptp([float(x["rollouts"]) for x in own]) for task, own in tasks}
    undoubted = [x for x in rows if not x["doubt"]]
    for label, own in (("all", rows), ("with no other doubt", undoubted)):
        yield label, own, (*_ranking(own, "estimate"), *_accuracy(own, ranges))
    if peer := [x for x in rows if x["d3rlpy"]]:
        for label, column in (("d3rlpy's", "d3rlpy"), ("ours on the same", "estimate")):
            yield label, peer, (*_ranking(peer, column), "", "")


def calibration(*experiments: str) -> str:
    header = ["experiment", "estimates", "count", "rank correlation", "regret", "error", "coverage"]
    table = []
    for name in experiments:
        rows = read("calibration", experiment=name)
        table += [[name, label, f"{len(x)} of {len(rows)}", *y] for label, x, y in _lines(rows)]
    return text_table(header, table)


if __name__ == "__main__":
    main(*sys.argv[1:])
