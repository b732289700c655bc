"""Fits the factor of the estimate's margin, on all domains or with one left out.

python -m results.bed.calibrate     (prints FACTOR for cds_jax/evaluation/verdict.py)
"""

import functools
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cds_jax.evaluation import verdict
from cds_jax.evaluation.trials import ALPHA, Trials
from cds_jax.evaluation.verdict import Findings

FINDINGS = Path(__file__).with_name("findings")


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


def fit(domains: Iterable[str]) -> float:
    """The split conformal quantile of the errors, each in units of its signs of error."""
    ratios = []
    for case in (case for name in domains for case in bed()[name]):
        gain, signs = verdict.lead(case.findings, case.findings.clone)
        ratios.append(abs(gain - case.gain) / verdict.margin(signs, 1))
    return sorted(ratios)[math.ceil((1 - ALPHA) * (len(ratios) + 1)) - 1]


@functools.cache
def without(domain: str) -> float:
    return fit(name for name in bed() if name != domain)


if __name__ == "__main__":
    print(fit(bed()))
