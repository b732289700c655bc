"""95% intervals for a score, and for the difference of two."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

Z = float(stats.norm.ppf(0.975))


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A score over seeds.

    Attributes:
        scores: One for each seed.
        episode_variances: Of each of them, from playing only so many episodes.
    """

    scores: Sequence[float]
    episode_variances: Sequence[float] = ()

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
        spread = sum(p.seed_variance**2 / (len(p.scores) - 1) for p in parts if p.seed_variance)
        margin = max(margin, float(stats.t.ppf(0.975, variance**2 / spread)) * math.sqrt(variance))
    return margin


def difference(first: Estimate, second: Estimate) -> tuple[float, float | None]:
    """First minus second, and half its interval. That needs two seeds or more of each."""
    enough = min(len(first.scores), len(second.scores)) > 1
    return first.mean - second.mean, _margin(first, second) if enough else None
