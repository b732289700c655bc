"""The names and values of a run's metrics."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.prepared import POOL

# With more tasks, a metric for each pair would cost more than the update.
MOST_PAIRED_TASKS = 50
OTHERS = "(other tasks)"


def weight_metric(target: str, source: str) -> str:
    return f"weight/{target}/from/{source}"


def weights_by_source(weights: Array, sources: Array) -> dict[str, Array]:
    """Sums and counts weights [tasks, rows] by source: each task or all others, and the pool."""
    tasks, columns = len(weights), len(weights) + 1
    if tasks > MOST_PAIRED_TASKS:
        sources, columns = jnp.int32(sources != jnp.arange(tasks)[:, None]) + (sources == tasks), 3
    from_source = jax.nn.one_hot(sources, columns)
    return {
        "weight_total": (weights[..., None] * from_source).sum(axis=1),
        "weight_rows": from_source.sum(axis=1),
    }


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
        sources = [names[target], OTHERS] if len(names) > MOST_PAIRED_TASKS else names
        label = weight_metric(names[target], [*sources, POOL][source])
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
