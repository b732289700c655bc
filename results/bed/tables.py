"""The test bed's tables. Each domain is judged with weights that were fitted on the others."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from cds_jax.evaluation import verdict
from cds_jax.evaluation.trials import ALPHA, Trials
from cds_jax.evaluation.verdict import BETTER, WORSE, judge
from results.bed.calibrate import Case, bed, without
from results.tables import text_table

LARGE_GAIN, TRIALS = 0.2, 10


def _holds(interval: Sequence[float], truth: float) -> bool:
    """The stored figures have five digits."""
    return interval[0] - 1e-4 * abs(truth) <= truth <= interval[1] + 1e-4 * abs(truth)


def _count(hits: Sequence[Any]) -> str:
    return f"{sum(hits)} of {len(hits)}" if len(hits) else ""


def _by_domain(header: list[str], line: Any) -> str:
    judged = {name: [(x, without(name)) for x in cases] for name, cases in bed().items()}
    judged["all"] = [*itertools.chain(*judged.values())]
    return text_table(header, ([name, *line(cases)] for name, cases in judged.items()))


def bed_verdicts() -> str:
    def line(cases: list[tuple[Case, dict]]) -> list[str]:
        pairs = [(x, judge(x.findings, weights=weights)) for x, weights in cases]
        return [
            _count([_holds(own["gain_interval"], x.gain) for x, own in pairs]),
            f"{np.mean([abs(own['gain'] - x.gain) / x.span for x, own in pairs]):.0%}",
            f"{np.mean([np.ptp(own['gain_interval']) / 2 / x.span for x, own in pairs]):.0%}",
            _count([x.gain > 0 for x, own in pairs if own["verdict"] == BETTER]),
            _count([x.gain < 0 for x, own in pairs if own["verdict"] == WORSE]),
            _count([own["verdict"] == BETTER for x, own in pairs if x.gain >= LARGE_GAIN * x.span]),
        ]

    header = ["domain", "interval holds the gain", "error", "margin", '"better" is right']
    return _by_domain([*header, '"worse" is right', 'large gains called "better"'], line)


def _with_trials(case: Case, weights: dict) -> Iterator[tuple]:
    """For each set of trials: whether each interval holds the true return, and their widths."""
    returns, predictions, unseen = case.trials
    for rows in np.arange(len(returns)).reshape(-1, TRIALS):
        trials = Trials(returns[rows], predictions[rows], unseen)
        ours = judge(case.findings, trials, weights=weights)["interval"]
        reach = stats.t.isf(ALPHA / 2, TRIALS - 1) * stats.sem(returns[rows]) + unseen
        alone = (returns[rows].mean() + np.array([-reach, reach])).clip(*case.findings.bounds)
        yield (
            *(_holds(x, case.truth) for x in (ours, alone)),
            *(np.ptp(x) / 2 / case.span for x in (ours, alone)),
        )


def bed_trials() -> str:
    def line(cases: list[tuple[Case, dict]]) -> Iterator[str]:
        means = np.mean([row for case in cases for row in _with_trials(*case)], axis=0)
        return (f"{x:.1%}" for x in means)

    header = ["domain", "coverage", "of the trials alone", "margin", "of the trials alone"]
    return _by_domain(header, line)


def bed_tuning() -> str:
    """Each policy of a domain is the default in turn, and each other one its only rival."""
    switches, ahead = [], []
    for name, cases in bed().items():
        for ours, default in itertools.permutations(cases, 2):
            gain, signs = verdict.lead(ours.findings, default.findings.policy)
            shown = gain > verdict.margin(ours.findings, signs, without(name))
            switches += [ours.truth > default.truth] * shown
            ahead += [shown] * (ours.truth - default.truth >= LARGE_GAIN * ours.span)
    header = ["pairs of policies", "the switch is right", "large leads that cause a switch"]
    return text_table(header, [["all domains", _count(switches), _count(ahead)]])
