"""Fits the weights of the estimate's margin, and scores them on domains that were left out.

python -m results.bed.calibrate     (prints the weights for cds_jax/evaluation/verdict.py)
"""

import functools
import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cds_jax.evaluation import verdict
from cds_jax.evaluation.trials import ALPHA, Trials
from cds_jax.evaluation.verdict import WEIGHTS, Findings

FINDINGS = Path(__file__).with_name("findings")
Weights = dict[str, float]


class Case(NamedTuple):
    """One policy. `span` is the range of the true returns of its domain's policies."""

    policy: str
    truth: float
    gain: float
    span: float
    findings: Findings
    trials: Trials


@functools.cache
def bed() -> dict[str, list[Case]]:
    cases = {}
    for path in sorted(FINDINGS.glob("*.jsonl")):
        rows = list(map(json.loads, path.read_text(encoding="utf-8").splitlines()))
        span = float(np.ptp([x["truth"] for x in rows]))
        cases[path.stem] = [
            Case(
                x["policy"],
                x["truth"],
                x["truth"] - x["behaviour"],
                span,
                Findings.from_lists(x["findings"]),
                Trials(np.array(x["trials"][0]), np.array(x["trials"][1]), x["trials"][2]),
            )
            for x in rows
        ]
    return cases


def fit(domains: Iterable[str]) -> Weights:
    """They minimise the interval score (Gneiting and Raftery 2007), in shares of each range."""
    cases = [case for name in domains for case in bed()[name]]
    gains, signs = zip(*(verdict.lead(x.findings, x.findings.clone) for x in cases), strict=True)
    errors, spans = np.abs(np.subtract(gains, [x.gain for x in cases])), [x.span for x in cases]

    def score(values: np.ndarray) -> float:
        weights = dict(zip(WEIGHTS, values, strict=True))
        pairs = zip(cases, signs, strict=True)
        margins = np.array([verdict.margin(x.findings, own, weights) for x, own in pairs])
        return np.mean((margins + np.maximum(errors - margins, 0) / ALPHA) / spans)

    best = optimize.minimize(lambda x: score(np.exp(x)), np.zeros(len(WEIGHTS)), method="Powell")
    return dict(zip(WEIGHTS, np.exp(best.x).round(2).tolist(), strict=True))


@functools.cache
def without(domain: str) -> Weights:
    return fit(name for name in bed() if name != domain)


if __name__ == "__main__":
    print(fit(bed()))
