"""The names and values of a run's metrics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.prepared import POOL

# Their released import path.
from cds_jax.storage.metrics import MetricsLog as MetricsLog
from cds_jax.storage.metrics import read_metrics as read_metrics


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
