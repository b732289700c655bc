"""The docs' tables of these experiments."""

import numpy as np

from results.store import Record, grouped, read
from results.tables import text_table

RULES = "oracle", "screen", "match", "cds", "hipi", "all", "none"


def _points(stated: Record, suffix: str = "") -> dict[str, list[float]]:
    """Each rule's scores by seed, in points, of which the experiment's range has 100."""
    low, high = float(stated["low"]), float(stated["high"])
    runs = grouped("rule", read("runs", experiment=stated["experiment"] + suffix))
    return {
        rule: [(float(x["score"]) - low) * 100 / (high - low) for x in own]
        for rule, own in runs.items()
    }


def _line(stated: Record, points: dict[str, list[float]], rules: tuple[str, ...]) -> list[str]:
    cells = (
        f"{np.mean(points[x]):.0f} ({len(points[x])})" if x in points else "not run" for x in rules
    )
    return [stated["experiment"].partition(":")[2], *cells]


def needles() -> str:
    lines, shares = [], []
    for stated in read("needles"):
        points = _points(stated)
        oracle, ours, *baselines = (np.mean(points[x]) for x in ("oracle", "screen", "all", "none"))
        shares.append((ours - max(baselines)) / (oracle - max(baselines)))
        lines.append([*_line(stated, points, RULES), f"{shares[-1]:.0%}"])
    lines.append(["mean", *[""] * len(RULES), f"{np.mean(shares):.0%}"])
    return text_table(["points", *RULES, "recovered"], lines)


def needles_with(learner: str) -> str:
    rules = "screen", "all", "none"
    lines = (_line(x, _points(x, f",{learner}"), rules) for x in read("needles"))
    return text_table(["points", *rules], lines)


def rankings() -> str:
    def line(name: str, rows: list[dict[str, str]]) -> list[str]:
        auc, good, bad = (
            np.mean([float(row[x]) for row in rows]) for x in ("auc", "kept_useful", "kept_harmful")
        )
        return [name, f"{auc:.2f}", f"{good:.0%}", f"{bad:.0%}", str(len(rows))]

    lines = (line(*x) for x in grouped("experiment", read("rankings")).items())
    return text_table(["data", "AUC", "good data kept", "bad data kept", "seeds"], lines)
