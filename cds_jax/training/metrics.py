"""A run's `metrics.jsonl` and TensorBoard events."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import SummaryWriter

from cds_jax.files import writing

POOL = "(pool)"


def weight_metric(target: str, source: str) -> str:
    return f"weight/{target}/from/{source}"


def mean_metrics(
    totals: Mapping[str, np.ndarray], steps: int, names: Sequence[str]
) -> dict[str, float]:
    """Turns sums over `steps` updates into named means."""
    totals = dict(totals)
    weights, rows = totals.pop("weight_total"), totals.pop("weight_rows")
    means: dict[str, float] = {}
    for metric, total in totals.items():
        labels = [f"{metric}/{name}" for name in names] if total.ndim else [metric]
        means.update(zip(labels, (total.ravel() / steps).tolist(), strict=True))
    for target, source in zip(*np.nonzero(rows), strict=True):
        label = weight_metric(names[target], [*names, POOL][source])
        means[label] = float(weights[target, source] / rows[target, source])
    return means


def evaluation_metrics(summary: Mapping[str, Any]) -> dict[str, float]:
    groups = {f"/{name}": scores for name, scores in summary["tasks"].items()}
    return {
        f"eval/{measure}{suffix}": value
        for suffix, scores in {**groups, "": summary["mean"]}.items()
        for measure, value in scores.items()
        if value is not None
    }


def read_metrics(workdir: Path) -> list[dict[str, float]]:
    """The logged rows, without any that a kill cut short."""
    path, rows = workdir / "metrics.jsonl", []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            row = json.loads(line)
        except ValueError:
            continue
        if isinstance(row, dict) and "step" in row:
            rows.append(row)
    return rows


class MetricsLog:
    """Appends to both. A resumed run drops the rows after its checkpoint, since it redoes them."""

    def __init__(self, workdir: Path, step: int) -> None:
        self._path = workdir / "metrics.jsonl"
        self.rows = [row for row in read_metrics(workdir) if 0 < step >= row["step"]]
        with writing(self._path) as scratch:
            scratch.write_text("".join(json.dumps(row) + "\n" for row in self.rows))
        self._events = SummaryWriter(str(workdir), purge_step=step + 1)

    def write(self, step: int, metrics: Mapping[str, float]) -> None:
        self.rows.append({"step": step, **metrics})
        with self._path.open("a") as file:
            file.write(json.dumps(self.rows[-1]) + "\n")
        for name, value in metrics.items():
            self._events.add_scalar(name, value, step)
        self._events.flush()

    def close(self) -> None:
        self._events.close()
