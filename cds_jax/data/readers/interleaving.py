"""Finds environments that take turns in one flat array, when no column names them."""

import numpy as np

from cds_jax.data.readers.counters import separate
from cds_jax.data.readers.motion import FEWEST_PAIRS, Ruler, fit_dynamics, sample
from cds_jax.data.readers.rows import Steps

_MOST_ENVIRONMENTS = 4096
_FEWEST_STEPS = 6
_ANCHORS = 48


def _distances_by_lag(ruler: Ruler, rows: np.ndarray, lags: int) -> np.ndarray:
    """The mean distance from a row to each of the `lags` rows after it."""
    observations, anchors = ruler.observations, sample(rows, _ANCHORS)
    total = sum(
        ruler.distance(observations[i], observations[i + 1 : i + 1 + lags]) for i in anchors
    )
    return np.asarray(total) / len(anchors)


def _find_stride(steps: Steps, ruler: Ruler) -> int | None:
    """The number of rows from one step of an environment to its next, if that is more than 1."""
    lags, flagged = min(len(steps) // _FEWEST_STEPS, _MOST_ENVIRONMENTS), steps.flagged()
    rows = sample(np.flatnonzero(~flagged[: len(steps) - 2 * lags]))
    if lags < 2 or len(rows) < FEWEST_PAIRS:
        return None
    by_lag = _distances_by_lag(ruler, rows, lags)
    best = int(np.argmin(by_lag)) + 1
    # A multiple of the stride can come out nearest by chance.
    strides = [k for k in range(1, best + 1) if best % k == 0]
    distances = [ruler.between(rows, rows + k).mean() for k in strides]
    stride = strides[int(np.argmin(distances))]
    if min(distances) >= 0.7 * distances[0]:
        return None
    # Episodes of one length that resemble each other have all their ends in one "environment".
    owners = np.flatnonzero(flagged) % stride
    if len(owners) > 2 and np.bincount(owners).max() > 0.9 * len(owners):
        return None

    adjacent, strided = (fit_dynamics(steps, ruler, rows, rows + k) for k in (1, stride))
    if strided.gain > 0.5 and adjacent.gain < strided.gain / 4:
        return stride
    # One trajectory may also come back every few rows, as a gait does. But then neighbouring rows
    # are alike or predict each other, or two periods lead no further away than one.
    is_smooth = by_lag[0] < 0.6 * by_lag[: stride - 1].mean()
    end_together = len(owners) >= stride and (flagged[1:] & flagged[:-1]).sum() >= len(owners) / 2
    drifts = ruler.between(rows, rows + 2 * stride).mean() > 1.15 * min(distances)
    is_better = strided.error.mean() < 0.5 * adjacent.error.mean() and adjacent.gain < 0.5
    return stride if drifts and is_better and (end_together or not is_smooth) else None


def separate_interleaved(steps: Steps, ruler: Ruler) -> None:
    """Puts each environment's rows together, if every few rows continue one trajectory."""
    if stride := _find_stride(steps, ruler):
        boundaries = steps.boundaries()
        stretches = np.cumsum(boundaries) - boundaries
        separate(steps, stretches * stride + np.arange(len(steps)) % stride)
        steps.notes.append(
            f"Each row is continued {stride:,} rows later, so the log was read as {stride:,} "
            "interleaved environments. If it is not, add episode ids and step numbers."
        )
