"""From what the methods found for one task to a gain over the logs, its interval and a verdict."""

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cds_jax.evaluation.evidence import SAMPLED
from cds_jax.evaluation.trials import FEWEST, Trials, adjusted, assisted_interval

Verdict = dict[str, Any]
BETTER, WORSE, NOT_SHOWN = "better", "worse", "not shown"

Z, Z_WITH_POWER = 1.96, 2.8  # For 95%, and for an 80% chance of then showing a true gain.
FACTOR = 2.33  # From signs of error to a 95% margin. `python -m results.bed.calibrate` fits it.
MOST_OUTSIDE = 0.2  # Of the policy's discounted time.
WIDEST_RELIABLE = 0.5  # A margin, as a share of the gain or of the logged returns' spread.
FEWEST_ADVISED, MOST_ADVISED = 5, 1_000  # Trials.


class Values(NamedTuple):
    """Of one policy.

    Attributes:
        members: Its mean return in each of the ensemble's models.
        fitted: The same by fitted Q evaluation.
        outside: The share of its discounted time in the models that it spends outside the data.
    """

    members: list[float]
    fitted: float
    outside: float


class Findings(NamedTuple):
    """In the user's units.

    Attributes:
        clone: Of the logged behaviour.
        logged: The mean of the logged returns, of which there are so many `episodes`.
        miss: How far the clone's return in the models lies above the logged one.
        noise: The standard error of the policy's lead over the clone, from the starts and chance.
        std: Of the policy's returns in the models.
        stake: What a reward that is off by one standard deviation adds up to.
        bounds: The least and the most that the rewards allow.
    """

    policy: Values
    clone: Values
    logged: float
    logged_std: float
    episodes: int
    miss: float
    noise: float
    std: float
    stake: float
    bounds: list[float]

    @classmethod
    def from_lists(cls, stored: list) -> "Findings":
        return cls(Values(*stored[0]), Values(*stored[1]), *stored[2:])

    @property
    def logged_error(self) -> float:
        return self.logged_std / math.sqrt(self.episodes)


def lead(found: Findings, rival: Values) -> tuple[float, dict[str, float]]:
    """The policy's lead over a rival in the same models, and the signs of its error."""
    leads = np.subtract(found.policy.members, rival.members).tolist()
    mean = statistics.mean(leads)
    return mean, {
        "noise": found.noise,
        "disagreement": statistics.stdev(leads),
        "miss": abs(found.miss),
        "methods": abs(found.policy.fitted - rival.fitted - mean),
        "leaves_data": max(found.policy.outside - rival.outside, 0)
        * max(found.stake, found.logged_std),
    }


def margin(signs: Mapping[str, float], factor: float = FACTOR) -> float:
    """The signs count alike. Fitted weights fail on a domain whose error shows in a new one."""
    return factor * math.hypot(*signs.values())


def _doubts(found: Findings, signs: Mapping[str, float], is_wide: bool) -> dict[str, str]:
    """If the interval is wide, they name what widens it most."""
    reasons = {
        "leaves_data": f"the policy leaves the data: about {found.policy.outside:.0%} of its "
        "states and actions are unlike any that were logged",
        "disagreement": f"the ensemble disagrees: its gains vary by {signs['disagreement']:.3g}",
        "miss": f"the estimator misses the logged behaviour's own return by {signs['miss']:.3g}",
        "methods": f"the two methods disagree: their gains differ by {signs['methods']:.3g}",
        "noise": "the returns vary widely from one episode to the next",
    }
    names = ["leaves_data"] * (found.policy.outside > MOST_OUTSIDE)
    names += [max(signs, key=signs.__getitem__)] * is_wide
    return {name: reasons[name] for name in names}


def _trials_needed(found: Findings, gain: float, std: float, done: int) -> int | None:
    """How many more would show a gain of this size, if any number within reason would."""
    room = gain**2 - (Z * found.logged_error) ** 2
    if room <= 0 or (count := (Z_WITH_POWER * std) ** 2 / room) > MOST_ADVISED:
        return None
    return max(math.ceil(count) - done, FEWEST if done else FEWEST_ADVISED)


def judge(
    found: Findings,
    trials: Trials | None = None,
    method: str = "model",
    factor: float = FACTOR,
) -> Verdict:
    """The interval is around the models' gain, and reaches as far as that of the `method`."""
    gain, signs = lead(found, found.clone)
    reach, std, sampling = margin(signs, factor), found.std, Z * found.logged_error
    doubts = _doubts(found, signs, reach > WIDEST_RELIABLE * max(abs(gain), found.logged_std))
    gains, values = (gain + np.array([-x, x]) for x in (reach, math.hypot(reach, sampling)))
    if method == "fqe":
        gain = found.policy.fitted - found.clone.fitted
        gains, values = (np.sort([*x, gain])[[0, -1]] for x in (gains, values))
    least, most = found.bounds
    if trials:
        expected = statistics.mean(found.policy.members)
        expected_error = std / math.sqrt(min(found.episodes, SAMPLED))
        mean, error, freedom = adjusted(trials, expected, expected_error)
        # Trials that all went alike may lack a rarer outcome, as far off as the logged ones vary.
        error = math.hypot(error, found.logged_std / len(trials.returns))
        # This suits a normal belief with this margin, if the trials vary as in the models.
        scale = (reach / Z) ** 2 / (4 * (std or 1) / math.sqrt(len(trials.returns))) or 1e-30
        ends = assisted_interval(mean, error, freedom, found.logged + gain, scale)
        gain, below_and_above = mean - found.logged, np.abs(np.subtract(ends, mean)) + trials.unseen
        gains = gain + np.hypot(below_and_above, sampling) * [-1, 1]
        values = gain + below_and_above * [-1, 1]
        std, doubts = error * math.sqrt(len(trials.returns)), {}
        least, most = min(least, trials.returns.min()), max(most, trials.returns.max())

    def allowed(gains: Any) -> Any:
        return np.clip(np.add(gains, found.logged), least, most)

    low, high = (allowed(gains) - found.logged).tolist()
    verdict = BETTER if low > 0 else WORSE if high < 0 else NOT_SHOWN
    done, value = len(trials.returns) if trials else 0, float(allowed(gain))
    needed = _trials_needed(found, value - found.logged, std, done) if verdict == NOT_SHOWN else 0
    return {
        "verdict": verdict,
        "gain": value - found.logged,
        "gain_interval": [low, high],
        "trials": done,
        "trials_needed": needed,
        "value": value,
        "interval": allowed(values).tolist(),
        "logged_value": found.logged,
        "members": allowed(np.subtract(found.policy.members, found.clone.members)).tolist(),
        "reliable": not doubts,
        "doubts": list(doubts),
        "reason": "; ".join(doubts.values()) or None,
        "method": method,
        "findings": [list(x) if isinstance(x, Values) else x for x in found],
    }


def in_words(task: str, own: Verdict) -> str:
    """The answer, and what would settle it."""
    if own["gain_interval"] is None:
        return f"For {task}, the estimate is from an earlier release. Estimate again for a verdict."
    answer = {
        BETTER: "the policy is better than the logged behaviour",
        WORSE: "the policy is worse than the logged behaviour",
        NOT_SHOWN: "it is not shown whether the policy is better than the logged behaviour",
    }[own["verdict"]]
    figures = "{:+,.3g} ({:+,.3g} to {:+,.3g})".format(own["gain"], *own["gain_interval"])
    basis = f"By {own['trials']} trials and the logs" if own["trials"] else "By the logs"
    sentences = [
        f"For {task}, {answer}.",
        f"{basis}, its gain is {figures} on a logged return of {own['logged_value']:,.4g}.",
    ]
    if own["reason"]:
        sentences.append(f"The value is uncertain, since {own['reason']}.")
    if count := own["trials_needed"]:
        more = "more " * bool(own["trials"])
        sentences.append(
            f"About {count:,} {more}real episodes, given as `trials`, would settle it."
        )
    elif count is None:
        sentences.append(
            "A gain of that size is lost in the noise of the episodes. Trials could still show a "
            "larger one, and more logged episodes would narrow the logged return."
        )
    return " ".join(sentences)
