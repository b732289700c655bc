"""Measures whether one row looks like the step after another, on samples of a fixed size."""

import dataclasses

import numpy as np

from cds_jax.data.readers.rows import Steps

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


@dataclasses.dataclass(frozen=True)
class Ruler:
    """Distances between observations, whatever their units.

    Attributes:
        observations: [steps, size].
        dimensions: Those that are measured, a limited number of the ones that vary.
        spreads: For each of them, the width of the middle 80% of its values.
        far: The mean distance between unrelated rows.
    """

    observations: np.ndarray
    dimensions: np.ndarray
    spreads: np.ndarray
    far: float = 0.0

    @classmethod
    def of(cls, observations: np.ndarray, rows: np.ndarray | None = None) -> "Ruler":
        """Takes its units from `rows`, or from all rows."""
        rows = sample(np.arange(len(observations)) if rows is None else rows)
        values = observations[rows].astype(np.float64)
        least, low, high, most = np.quantile(values, [0, 0.1, 0.9, 1], axis=0)
        spreads = np.where(high > low, high - low, most - least)
        dimensions = _spaced(np.flatnonzero(spreads > 0))
        ruler = cls(observations, dimensions, spreads[dimensions])
        far = ruler.between(rows, np.random.default_rng(0).permutation(rows)).mean()
        return dataclasses.replace(ruler, far=float(far))

    def scaled(self, observations: np.ndarray) -> np.ndarray:
        return observations[..., self.dimensions] / self.spreads

    def gaps(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The distance in each dimension, capped so that a glitch counts as one far pair."""
        return np.minimum(np.abs(self.scaled(after) - self.scaled(before)), 1)

    def distance(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self.gaps(before, after).sum(axis=-1) / max(len(self.dimensions), 1)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.distance(self.observations[rows], self.observations[others])


@dataclasses.dataclass(frozen=True)
class Fit:
    """How well linear dynamics predict one row's observation from another row.

    Attributes:
        error: The share of each dimension's variance that is left unexplained.
        gain: The share of the error that knowing the action removes, in the dimension where it
            helps most. It is high only if that action led to that observation.
    """

    error: np.ndarray
    gain: float


def _residual_variance(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    weights, _, rank, _ = np.linalg.lstsq(inputs, targets, rcond=1e-6)
    return np.square(targets - inputs @ weights).sum(axis=0) / (len(inputs) - rank - 1)


def _standardised(values: np.ndarray) -> np.ndarray:
    std = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(std > 0, std, 1)


def fit_dynamics(steps: Steps, ruler: Ruler, rows: np.ndarray, others: np.ndarray) -> Fit:
    """Predicts the observations of `others` from the observations and actions of `rows`."""
    if len(rows) < FEWEST_PAIRS:
        return Fit(np.ones(1), 0.0)
    # With nearly as many inputs as rows, anything would predict anything.
    most = min(len(rows) // 6, _MOST_DIMENSIONS)
    dimensions = _spaced(np.arange(len(ruler.dimensions)), most)
    actions = steps.arrays["actions"][rows].astype(np.float64)
    actions = actions[:, _spaced(np.arange(actions.shape[1]), most)]
    # Unmarked resets and glitches would otherwise decide a least-squares fit.
    distances = ruler.between(rows, others)
    usual = distances <= np.quantile(distances, 0.9)
    before, after = (
        _standardised(ruler.scaled(ruler.observations[side[usual]])[:, dimensions])
        for side in (rows, others)
    )
    without = _residual_variance(before, after)
    error = _residual_variance(np.c_[before, _standardised(actions[usual])], after)
    gains = (without - error)[without > 1e-9] / without[without > 1e-9]
    return Fit(error, float(gains.max(initial=0)))
