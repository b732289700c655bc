"""Success over training for variants of one config, and the minutes that each needs for a score.

python -m results.curves EXPERIMENT WORKDIR
"""

import sys
from pathlib import Path

import numpy as np

from cds_jax.analysis.runs import find_runs
from cds_jax.analysis.scores import Scores
from cds_jax.evaluation.summary import success_variance
from results.store import Record, grouped, read, replace
from results.tables import text_table


def add(experiment: str, workdir: Path) -> None:
    rows = []
    for label, runs in find_runs(workdir).variants.items():
        for run in runs:
            rate = np.median(list(run.series("steps_per_second").values()))
            facts = {
                "variant": label.partition(", ")[2],
                "seed": str(run.record.config.seed),
                "episodes": str(run.record.config.eval.episodes * len(run.record.tasks)),
                "updates_per_second": f"{rate:.4g}",
                "commit": run.record.commit,
            }
            curve = run.series("eval/success").items()
            rows += [facts | {"step": str(step), "success": f"{x:.4g}"} for step, x in curve]
    replace("curves", rows, experiment=experiment)


def _last_score(curve: list[Record]) -> dict[str, tuple[float, float]]:
    success = float(curve[-1]["success"])
    return {"mean": (success, success_variance(success, int(curve[-1]["episodes"])))}


def time_to_score(experiment: str, percent: str) -> str:
    """Until the seeds' mean reaches `percent`, at the rate of the least disturbed seed."""
    table = [["variant", "final success", "by seed", "updates a second", f"minutes to {percent}%"]]
    for variant, rows in grouped("variant", read("curves", experiment=experiment)).items():
        curves = grouped("seed", rows).values()
        scores = Scores("success", {variant: list(map(_last_score, curves))})
        final = scores.estimate(variant)
        rate = max(float(row["updates_per_second"]) for row in rows)
        minutes = (
            f"{int(step) / rate / 60:.1f}"
            for step, same in grouped("step", rows).items()
            if 100 * np.mean([float(row["success"]) for row in same]) >= float(percent)
        )
        seeds = ", ".join(map(scores.number, final.scores))
        table.append([variant, scores.text(final), seeds, f"{rate:.0f}", next(minutes, "never")])
    return text_table(table[0], table[1:])


if __name__ == "__main__":
    add(sys.argv[1], Path(sys.argv[2]))
