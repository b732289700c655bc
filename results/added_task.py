"""Adds a config's last task to a run of the others, in half the steps of a fresh run of them all.

python -m results.added_task CONFIG SEED FOLDER

The rows go to added-task.csv.
"""

import sys
from pathlib import Path

import cds_jax as cds
from cds_jax.config import update
from cds_jax.domains import load_domain
from cds_jax.evaluation.summary import ranking_score
from cds_jax.installation import commit
from results.store import replace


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


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
