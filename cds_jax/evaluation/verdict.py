"""From what an ensemble found for one task to a value, an interval, and any reasons for doubt."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cds_jax.evaluation.evidence import Evidence

Verdict = dict[str, Any]

MOST_OUTSIDE = 0.2  # Of the policy's discounted time.
MOST_DRIFT, MOST_DISAGREEMENT, MOST_GAIN = 0.1, 0.1, 2.0  # Shares of the extent.
# The interval allows for the noise of a fit, but not for these.
BIASES = frozenset({"leaves_data", "unconfirmed_gain", "hidden_state", "chunks"})


class Findings(NamedTuple):
    """In the user's units.

    Attributes:
        values: [members, starts].
        earlier: Their mean after 70% of the work.
        outside: The share of the policy's discounted time that it spends outside the data.
        extent: The size of a difference in value that matters in this task.
        misses_stalls: Whether the method cannot see the policy stall between the logged states.
        smoothing: How far all members may be off alike, since networks round off sharp peaks.
    """

    values: np.ndarray
    earlier: float
    outside: float
    extent: float
    misses_stalls: bool = False
    smoothing: float = 0.0


def judge(evidence: Evidence, found: Findings, logged: float, known: Mapping[str, str]) -> Verdict:
    """`known` are the doubts that need no fit, each with its reason."""
    members, starts = found.values.mean(axis=1), found.values.mean(axis=0)
    value, disagreement = members.mean(), members.std(ddof=1)
    drift = abs(value - found.earlier)
    start_error = starts.std() / np.sqrt(min(evidence.distinct_starts, len(starts)))
    student = special.stdtrit(len(members) - 1, 0.975)
    margin = np.hypot(student * disagreement, 1.96 * start_error) + drift + found.smoothing
    scale = max(found.extent, abs(value - logged))
    doubts = dict(known)
    if found.outside > MOST_OUTSIDE:
        doubts["leaves_data"] = (
            f"the policy leaves the data: about {found.outside:.0%} of its states and actions are "
            "unlike any that were logged"
        )
    if found.misses_stalls and value - logged > MOST_GAIN * found.extent:
        doubts["unconfirmed_gain"] = (
            "the logs cannot confirm the gain: the fit has the policy far ahead of the logged "
            "behaviour from every state, and would miss it getting stuck between the logged states"
        )
    if drift > MOST_DRIFT * scale:
        doubts["unsettled"] = (
            f"the fit has not settled: the value moved by {drift:.3g} near its end"
        )
    if disagreement > MOST_DISAGREEMENT * scale:
        span = f"{members.min():.3g} to {members.max():.3g}"
        doubts["disagreement"] = f"the ensemble disagrees: its values run from {span}"
    return {
        "value": float(value),
        "interval": [float(value - margin), float(value + margin)],
        "members": members.tolist(),
        "logged_value": logged,
        "reliable": not doubts,
        "doubts": list(doubts),
        "reason": "; ".join(doubts.values()) or None,
        "starts": evidence.starts_in_words,
    }


def may_be_biased(verdict: Verdict) -> bool:
    """Whether a task's estimate is in doubt for more than its noise."""
    return not BIASES.isdisjoint(verdict["doubts"])
