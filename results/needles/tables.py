"""The docs' tables of these experiments."""

import numpy as np

from results.store import grouped, read
from results.tables import text_table

RULES = "oracle", "screen", "match", "cds", "hipi", "all", "none"


def needles(learner: str = "") -> str:
    """Scores in points, of which each experiment's range has 100."""
    lines, shares = [], []
    rules = ("oracle", "screen", "all", "none") if learner else RULES
    for stated in read("needles"):
        low, high = float(stated["low"]), float(stated["high"])
        name = stated["experiment"] + f",{learner}" * bool(learner)
        runs = grouped("rule", read("runs", experiment=name))
        points = {
            rule: (np.mean([float(x["score"]) for x in own]) - low) * 100 / (high - low)
            for rule, own in runs.items()
        }
        cells = [f"{points[x]:.0f} ({len(runs[x])})" if x in runs else "not run" for x in rules]
        if {"oracle", "screen", "all", "none"} <= set(points):
            baseline = max(points["all"], points["none"])
            shares.append((points["screen"] - baseline) / (points["oracle"] - baseline))
            lines.append([stated["experiment"].partition(":")[2], *cells, f"{shares[-1]:.0%}"])
    lines.append(["mean", *[""] * len(rules), f"{np.mean(shares):.0%}"])
    return text_table(["points", *rules, "recovered"], lines)


def rankings() -> str:
    def line(name: str, rows: list[dict[str, str]]) -> list[str]:
        auc, good, bad = (
            np.mean([float(row[x]) for row in rows]) for x in ("auc", "kept_useful", "kept_harmful")
        )
        return [name, f"{auc:.2f}", f"{good:.0%}", f"{bad:.0%}", str(len(rows))]

    lines = (line(*x) for x in grouped("experiment", read("rankings")).items())
    return text_table(["data", "AUC", "good data kept", "bad data kept", "seeds"], lines)
