"""Measures whether one row looks like the step after another, on samples of a fixed size."""

import dataclasses

import numpy as np

SAMPLE_ROWS = 2048
# Fewer pairs of rows than this show nothing about their order.
FEWEST_PAIRS = 24
_MOST_DIMENSIONS = 32


def sample(rows: np.ndarray, most: int = SAMPLE_ROWS) -> np.ndarray:
    """At most `most` of `rows`, in their order. Random, because a stride could match a period."""
    if len(rows) <= most:
        return rows
    return rows[np.unique(np.random.default_rng(0).integers(len(rows), size=most))]


def _spaced(items: np.ndarray, most: int = _MOST_DIMENSIONS) -> np.ndarray:
    return items[:: -(-len(items) // most) or 1]


def _residual_variance(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    weights, _, rank, _ = np.linalg.lstsq(inputs, targets, rcond=1e-6)
    return np.square(targets - inputs @ weights).sum(axis=0) / (len(inputs) - rank - 1)


def standardised(values: np.ndarray) -> np.ndarray:
    std = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(std > 0, std, 1)


@dataclasses.dataclass(frozen=True)
class Metric:
    """Distances between observations, whatever their units.

    Attributes:
        observations: [steps, size].
        dimensions: Those that are measured, a limited number of the ones that vary.
        scales: For each of them, the width of the middle 80% of its values.
        far: The mean distance between unrelated rows.
    """

    observations: np.ndarray
    dimensions: np.ndarray
    scales: np.ndarray
    far: float = 0.0

    @classmethod
    def of(cls, observations: np.ndarray, rows: np.ndarray) -> "Metric":
        """Takes its units from `rows`."""
        values = observations[rows].astype(np.float64)
        least, low, high, most = np.quantile(values, [0, 0.1, 0.9, 1], axis=0)
        scales = np.where(high > low, high - low, most - least)
        dimensions = _spaced(np.flatnonzero(scales > 0))
        metric = cls(observations, dimensions, scales[dimensions])
        far = metric.between(rows, np.random.default_rng(0).permutation(rows)).mean()
        return dataclasses.replace(metric, far=float(far))

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The distance in each dimension, capped so that a glitch counts as one far pair."""
        before, after = (side[..., self.dimensions] / self.scales for side in (before, after))
        return np.minimum(np.abs(after - before), 1)

    def distance(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self.differences(before, after).sum(axis=-1) / max(len(self.dimensions), 1)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.distance(self.observations[rows], self.observations[others])

    def fit(self, actions: np.ndarray, rows: np.ndarray, others: np.ndarray) -> tuple[float, float]:
        """Fits the observations of `others` linearly to the observations and actions of `rows`.

        Returns:
            The share of the variance that is left unexplained. And the share of the error that
            knowing the action removes, in the dimension where it helps most, which is high only
            if that action led to that observation.
        """
        if len(rows) < FEWEST_PAIRS or not self.far:
            return 1.0, 0.0
        # With nearly as many inputs as rows, anything would predict anything.
        most = min(len(rows) // 6, _MOST_DIMENSIONS)
        # Unmarked resets and glitches would otherwise decide a least-squares fit.
        usual = (distances := self.between(rows, others)) <= np.quantile(distances, 0.9)
        before, after, taken = (
            standardised(np.nan_to_num(values[side[usual]][:, _spaced(own, most)].astype(float)))
            for values, side, own in (
                (self.observations, rows, self.dimensions),
                (self.observations, others, self.dimensions),
                (actions, rows, np.arange(actions.shape[1])),
            )
        )
        without = _residual_variance(before, after)
        error = _residual_variance(np.c_[before, taken], after)
        gains = (without - error)[without > 1e-9] / without[without > 1e-9]
        return float(error.mean()), float(gains.max(initial=0))
