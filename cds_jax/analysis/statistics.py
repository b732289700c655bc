"""95% intervals for a score, for the difference of two, and for aggregates over a suite."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

Z = float(stats.norm.ppf(0.975))
BOOTSTRAP_SAMPLES = 10_000


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A score over seeds.

    Attributes:
        scores: One for each seed.
        episode_variances: Of each of them, from playing only so many episodes.
        seeds: Which seeds they are, if that is known.
    """

    scores: Sequence[float]
    episode_variances: Sequence[float] = ()
    seeds: Sequence[int] = ()

    @property
    def mean(self) -> float:
        return float(np.mean(self.scores))

    @property
    def seed_variance(self) -> float:
        """Of the mean."""
        count = len(self.scores)
        return float(np.var(self.scores, ddof=1)) / count if count > 1 else 0.0

    @property
    def episode_variance(self) -> float:
        """Of the mean."""
        return sum(self.episode_variances) / len(self.scores) ** 2

    @property
    def margin(self) -> float | None:
        """Half the interval, or None if nothing measures the noise."""
        return _margin(self) if len(self.scores) > 1 or self.episode_variance else None


def _margin(*parts: Estimate) -> float:
    """Student's t over seeds, with Welch's degrees of freedom for a difference.

    Few seeds can agree by luck, so it is never narrower than the noise of the episodes alone.
    """
    margin = Z * math.sqrt(sum(part.episode_variance for part in parts))
    if variance := sum(part.seed_variance for part in parts):
        welch = sum(p.seed_variance**2 / (len(p.scores) - 1) for p in parts if p.seed_variance)
        margin = max(margin, float(stats.t.ppf(0.975, variance**2 / welch)) * math.sqrt(variance))
    return margin


def are_paired(first: Estimate, second: Estimate) -> bool:
    """Runs with one seed have the same initial weights and the same evaluation starts."""
    return len(first.seeds) > 0 and list(first.seeds) == list(second.seeds)


def difference(first: Estimate, second: Estimate) -> tuple[float, float | None]:
    """First minus second, and half its interval. That needs two seeds or more of each."""
    gap = first.mean - second.mean
    if min(len(first.scores), len(second.scores)) < 2:
        return gap, None
    if not are_paired(first, second):
        return gap, _margin(first, second)
    gaps = np.subtract(first.scores, second.scores).tolist()
    return gap, _margin(Estimate(gaps, [*first.episode_variances, *second.episode_variances]))


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """The mean of the middle half of scores [..., experiments, seeds] (Agarwal et al. 2021)."""
    return stats.trim_mean(scores.reshape(*scores.shape[:-2], -1), 0.25, axis=-1)


def probability_of_improvement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The chance that a run of `first` beats one of `second` on a random experiment.

    Both are [..., experiments, seeds]. A tie counts as half.
    """
    signs = np.sign(first[..., :, None] - second[..., None, :])
    return (signs.mean(axis=(-3, -2, -1)) + 1) / 2


def stratified_bootstrap(
    statistic: Callable[..., np.ndarray], *scores: np.ndarray
) -> tuple[float, float, float]:
    """A statistic of arrays [experiments, seeds] and the ends of its percentile interval.

    Seeds are resampled within each experiment, and independently for each array.
    """
    random = np.random.default_rng(0)
    resampled = (
        np.take_along_axis(
            x[None], random.integers(x.shape[1], size=(BOOTSTRAP_SAMPLES, *x.shape)), 2
        )
        for x in scores
    )
    low, high = np.percentile(statistic(*resampled), [2.5, 97.5])
    return float(statistic(*scores)), float(low), float(high)
