"""Which candidate each task should take, given what rollouts or estimates say of each."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from cds_jax.evaluation import verdict
from cds_jax.evaluation.summary import Summary, success_variance
from cds_jax.search.candidates import DEFAULT


class Lead(NamedTuple):
    """Of a candidate over the default, with its 95% margin and the comparison in words."""

    gain: float
    margin: float
    words: str

    @property
    def margins(self) -> float:
        """Above 1, the lead is shown."""
        return self.gain / (self.margin + 1e-9)


class Choice(NamedTuple):
    candidate: str
    reason: str


def _played_lead(ours: Summary, theirs: Summary, task: str) -> Lead:
    """Returns decide only where the rates of success are the same."""
    both = ours["tasks"][task], theirs["tasks"][task]
    one, other = (own["success"] for own in both)
    if one != other and None not in (one, other):
        variance = sum(success_variance(own["success"], own["episodes"]) for own in both)
        words = f"its success is {one:.0%}, and the default's is {other:.0%}"
    else:
        one, other = (own["return"] for own in both)
        variance = sum(x["return_errors"].get(task, 0.0) ** 2 for x in (ours, theirs))
        words = f"its return is {one:,.4g}, and the default's is {other:,.4g}"
    return Lead(one - other, verdict.Z * math.sqrt(variance), words)


def lead(summaries: Mapping[str, Summary], name: str, task: str) -> Lead | None:
    """Estimates ran in the same models, so an error that moves both alike does not count."""
    both = summaries[name], summaries[DEFAULT]
    if both[0]["tasks"][task]["return"] is not None:
        return _played_lead(*both, task)
    one, other = (x.get("estimate", {}).get("tasks", {}).get(task, {}) for x in both)
    if "findings" not in one or "findings" not in other:
        return None
    ours, theirs = (verdict.Findings.from_lists(x["findings"]) for x in (one, other))
    gain, signs = verdict.lead(ours, theirs.policy)
    words = (
        f"its estimated return is {one['value']:,.4g}, and the default's is {other['value']:,.4g}"
    )
    return Lead(gain, verdict.margin(signs), words)


def choose_for(task: str, summaries: Mapping[str, Summary]) -> Choice:
    """The default, unless another is shown to be better. Then the one that surely gains most."""
    leads = {name: own for name in summaries if (own := lead(summaries, name, task))}
    if not leads:
        return Choice(DEFAULT, "neither rollouts nor an estimate could tell")
    if ahead := [name for name, own in leads.items() if own.margins > 1]:
        best = max(ahead, key=lambda name: leads[name].gain - leads[name].margin)
        return Choice(best, leads[best].words)
    return Choice(DEFAULT, "no other candidate is ahead of it by more than noise")


def survivors(summaries: Mapping[str, Summary], count: int) -> list[str]:
    """The default, and `count` others, each picked for what it adds to those before it."""
    tasks, kept = list(summaries[DEFAULT]["tasks"]), [DEFAULT]
    leads = {
        name: [own.margins if (own := lead(summaries, name, task)) else 0.0 for task in tasks]
        for name in summaries
    }

    def worth(name: str) -> tuple[float, float]:
        together = zip(*(leads[x] for x in (*kept, name)), strict=True)
        return sum(min(max(x), 5) for x in together), sum(max(x, -5) for x in leads[name])

    for _ in range(min(count, len(summaries) - 1)):
        kept.append(max((name for name in summaries if name not in kept), key=worth))
    return kept
