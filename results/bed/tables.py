"""The test bed's tables. Each domain is judged with a factor that was fitted on the others."""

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
    def line(cases: list[tuple[Case, float]]) -> list[str]:
        pairs = [(x, judge(x.findings, factor=factor)) for x, factor in cases]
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


def _with_trials(case: Case, factor: float) -> Iterator[tuple]:
    """For each set of trials: whether each interval holds the true return, and their widths."""
    returns, predictions, unseen = case.trials
    for rows in np.arange(len(returns)).reshape(-1, TRIALS):
        trials = Trials(returns[rows], predictions[rows], unseen)
        ours = judge(case.findings, trials, factor=factor)["interval"]
        reach = stats.t.isf(ALPHA / 2, TRIALS - 1) * stats.sem(returns[rows]) + unseen
        alone = (returns[rows].mean() + np.array([-reach, reach])).clip(*case.findings.bounds)
        yield (
            *(_holds(x, case.truth) for x in (ours, alone)),
            *(np.ptp(x) / 2 / case.span for x in (ours, alone)),
        )


def bed_trials() -> str:
    def line(cases: list[tuple[Case, float]]) -> Iterator[str]:
        means = np.mean([row for case in cases for row in _with_trials(*case)], axis=0)
        return (f"{x:.1%}" for x in means)

    header = ["domain", "coverage", "of the trials alone", "margin", "of the trials alone"]
    return _by_domain(header, line)


def bed_tuning() -> str:
    """The choice between a default and one rival from the same domain."""
    pairs = []
    for name, cases in bed().items():
        for ours, default in itertools.permutations(cases, 2):
            gain, signs = verdict.lead(ours.findings, default.findings.policy)
            shown = gain > verdict.margin(signs, without(name))
            ahead = (ours.truth - default.truth) / ours.span
            pairs.append(((ours.policy, default.policy), shown, ahead))

    def line(name: str, pairs: list[tuple[Any, bool, float]]) -> list[str]:
        shown, leads = (np.array([x[i] for x in pairs]) for i in (1, 2))
        gains = (f"{x.mean():.1%}" for x in (leads * shown, leads.clip(min=0)))
        return [name, _count(list(leads[shown] > 0)), _count([*shown[leads >= LARGE_GAIN]]), *gains]

    cloned = [x for x in pairs if x[0] == ("clone", "trained")]
    header = ["pairs", "a switch is right", "large leads taken", "gain", "gain in hindsight"]
    lines = line("any two", pairs), line("a clone against the default learner", cloned)
    return text_table(header, lines)
