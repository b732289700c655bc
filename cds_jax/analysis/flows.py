"""How much each task borrowed from each other, from the runs' logs."""

from collections.abc import Mapping, Sequence

import numpy as np

from cds_jax.analysis.runs import FinishedRun
from cds_jax.analysis.tables import Cell, Rows
from cds_jax.data.prepared import POOL
from cds_jax.training.metrics import OTHERS, weight_metric

LATE_SHARE = 0.25  # Of training, over which the final weights are averaged.

Pair = tuple[str, str]  # A target task, and the source that it borrows from.


def weight_curves(run: FinishedRun) -> dict[Pair, dict[int, float]]:
    names = run.record.names
    logged = {name for row in run.metrics for name in row}
    pairs = ((to, source) for to in names for source in [*names, OTHERS, POOL] if source != to)
    return {pair: run.series(name) for pair in pairs if (name := weight_metric(*pair)) in logged}


def final_weights(run: FinishedRun) -> dict[Pair, float]:
    return {
        pair: float(
            np.mean([w for step, w in curve.items() if step > (1 - LATE_SHARE) * max(curve)])
        )
        for pair, curve in weight_curves(run).items()
    }


def weight_rows(seeds: Sequence[Mapping[Pair, float]]) -> Rows:
    """Means over seeds, with targets down and sources across."""
    pairs = dict.fromkeys(pair for weights in seeds for pair in weights)
    targets = list(dict.fromkeys(target for target, _ in pairs))
    lenders = {source for _, source in pairs}
    sources = [name for name in [*targets, OTHERS, POOL] if name in lenders]

    def cell(pair: Pair) -> Cell:
        if pair not in pairs:
            return Cell("")
        weight = float(np.mean([weights[pair] for weights in seeds if pair in weights]))
        return Cell(f"{weight:.3f}", shade=weight)

    return [
        [Cell("to ↓ from →"), *map(Cell, sources)],
        *([Cell(target), *(cell((target, source)) for source in sources)] for target in targets),
    ]
