"""Which candidate each task should take, given what rollouts or estimates say of each."""

import math
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from cds_jax.evaluation.summary import Summary, success_variance
from cds_jax.evaluation.verdict import Verdict, may_be_biased
from cds_jax.search.candidates import DEFAULT

LEAST_GAIN = 0.02  # Of the distance from the default's estimate to the logged behaviour's.


class Score(NamedTuple):
    measure: str
    value: float
    standard_error: float

    def __str__(self) -> str:
        return f"{self.value:.0%}" if self.measure == "success" else f"{self.value:,.4g}"


class Choice(NamedTuple):
    candidate: str
    reason: str


def _scores(summary: Summary, task: str) -> list[Score]:
    """What can be trusted of a run's summary, the most telling first."""
    own, scores = summary["tasks"][task], []
    if own["success"] is not None:
        error = math.sqrt(success_variance(own["success"], own["episodes"]))
        scores.append(Score("success", own["success"], error))
    if own["return"] is not None:
        return [*scores, Score("return", own["return"], summary["return_errors"].get(task, 0.0))]
    found = summary.get("estimate", {}).get("tasks", {}).get(task)
    if found and set(found["doubts"]) <= {"unproven"}:  # Its rank is worth more than its interval.
        low, high = found["interval"]
        scores.append(Score("estimated return", found["value"], (high - low) / 4))
    return scores


def _paired_lead(ours: Verdict, theirs: Verdict) -> tuple[float, str]:
    """Both ran in the same models, so an error that moves both alike does not count as noise."""
    if may_be_biased(ours):
        return -math.inf, ""
    gains = [one - other for one, other in zip(ours["members"], theirs["members"], strict=True)]
    values = f"{ours['value']:,.4g}, and the default's is {theirs['value']:,.4g}"
    # The models' spread, and not the error of their mean, since they also share some errors.
    # Where they all agree, a slight gain is still not worth the risk of such an error.
    least = LEAST_GAIN * (theirs["value"] - theirs["logged_value"])
    noise = math.hypot(statistics.stdev(gains), least) + 1e-9
    return statistics.mean(gains) / noise, f"its estimated return is {values}"


def _modelled(summary: Summary, task: str) -> Verdict | None:
    found = summary.get("estimate", {}).get("tasks", {}).get(task, {})
    unplayed = summary["tasks"][task]["return"] is None
    return found if unplayed and found.get("method") == "model" else None


def lead(summaries: Mapping[str, Summary], name: str, task: str) -> tuple[float, str]:
    """A candidate's lead over the default in standard errors, and the comparison in words."""
    modelled = [own for x in (name, DEFAULT) if (own := _modelled(summaries[x], task))]
    if len(modelled) == 2:
        return _paired_lead(*modelled)
    ours, theirs = (_scores(summaries[x], task) for x in (name, DEFAULT))
    if not ours:
        return -math.inf, ""
    rival = "the default's"
    if not theirs:  # The logged behaviour is safe, and a noisy estimate is still some evidence.
        doubted = summaries[DEFAULT]["estimate"]["tasks"][task]
        value = doubted["value"]
        if may_be_biased(doubted) or value < doubted["logged_value"]:
            value, rival = doubted["logged_value"], "the logged behaviour's"
        theirs = [ours[0]._replace(value=value)]
    # Returns decide only where the rates of success are the same.
    pairs = list(zip(ours[::-1], theirs[::-1], strict=False))[::-1]
    one, other = next((pair for pair in pairs if pair[0].value != pair[1].value), pairs[0])
    noise = math.hypot(one.standard_error, other.standard_error) + 1e-9
    return (one.value - other.value) / noise, f"its {one.measure} is {one}, and {rival} is {other}"


def choose_for(task: str, summaries: Mapping[str, Summary]) -> Choice:
    """The default, unless another leads it by more than a standard error."""
    leads = {name: lead(summaries, name, task) for name in summaries if name != DEFAULT}

    def merit(name: str) -> float:
        """Models agree most on the slightest changes, so their surest lead is not the best."""
        found = _modelled(summaries[name], task)
        return found["value"] if found else leads[name][0]

    if ahead := [name for name in leads if leads[name][0] > 1]:
        best = max(ahead, key=merit)
        return Choice(best, leads[best][1])
    if not _scores(summaries[DEFAULT], task):
        return Choice(DEFAULT, "neither rollouts nor a reliable estimate could tell")
    return Choice(DEFAULT, "no other candidate is ahead of it by more than noise")


def survivors(summaries: Mapping[str, Summary], count: int) -> list[str]:
    """The default, and `count` others, each picked for what it adds to those before it."""
    tasks, kept = list(summaries[DEFAULT]["tasks"]), [DEFAULT]
    leads = {name: [lead(summaries, name, task)[0] for task in tasks] for name in summaries}
    leads[DEFAULT] = [0.0] * len(tasks)

    def worth(name: str) -> tuple[float, float]:
        together = zip(*(leads[x] for x in (*kept, name)), strict=True)
        return sum(min(max(x), 10) for x in together), sum(max(x, -10) for x in leads[name])

    for _ in range(min(count, len(summaries) - 1)):
        kept.append(max((name for name in summaries if name not in kept), key=worth))
    return kept
