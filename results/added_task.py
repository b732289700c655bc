"""Adds a config's last task to a run of the others, in half the steps of a fresh run of them all.

python -m results.added_task CONFIG SEED FOLDER

The rows go to added-task.csv.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import cds_jax as cds
from cds_jax.analysis.scores import Scores
from cds_jax.config import update
from cds_jax.domains import load_domain
from cds_jax.evaluation.summary import ranking_score
from cds_jax.installation import commit
from results.store import Record, grouped, read, replace
from results.tables import measure_of, text_table


def main(name: str, seed: str, folder: Path) -> None:
    whole, half = (update(cds.load_config(name), {"seed": int(seed)}) for _ in range(2))
    half.steps //= 2
    tasks, pool = load_domain(whole)
    summaries = {
        "before": cds.train(tasks[:-1], whole, folder / "before", pool=pool),
        "added": cds.train(tasks, half, folder / "added", pool=pool, start_from=folder / "before"),
        "fresh": cds.train(tasks, whole, folder / "fresh", pool=pool),
        "fresh, half the steps": cds.train(tasks, half, folder / "half", pool=pool),
    }
    rows = [
        {"run": run, "task": task, "score": f"{ranking_score(scores):.5g}", "commit": commit()}
        for run, summary in summaries.items()
        for task, scores in summary["tasks"].items()
    ]
    replace("added-task", rows, experiment=name, seed=seed)


def added_task(experiment: str) -> str:
    """The added task's score, and the mean of the old ones, in each kind of run."""
    runs = grouped("run", read("added-task", experiment=experiment))
    old = {row["task"] for row in runs["before"]}

    def cells(rows: list[Record]) -> Iterator[str]:
        for is_old in (True, False):
            seeds = grouped("seed", (x for x in rows if (x["task"] in old) == is_old)).values()
            own = [{x["task"]: (float(x["score"]), 0.0) for x in seed} for seed in seeds]
            scores = Scores(measure_of(experiment), {"run": own})
            yield scores.text(scores.estimate("run")) if own else ""

    lines = ([run, *cells(rows)] for run, rows in runs.items())
    return text_table([experiment, "the old tasks", "the added task"], lines)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
