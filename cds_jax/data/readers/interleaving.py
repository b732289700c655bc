"""Finds environments that take turns in one flat array, when no column names them."""

import numpy as np

from cds_jax.data.readers.counters import separate
from cds_jax.data.readers.motion import FEWEST_PAIRS, Ruler, fit_dynamics, sample
from cds_jax.data.readers.rows import Steps

_MOST_ENVIRONMENTS = 4096
_FEW_ENVIRONMENTS = 8
_FEWEST_STEPS = 6
_ANCHORS = 48


def _distances_by_lag(ruler: Ruler, rows: np.ndarray, lags: int) -> np.ndarray:
    """The mean distance from a row to each of the `lags` rows after it."""
    observations, anchors = ruler.observations, sample(rows, _ANCHORS)
    total = sum(
        ruler.distance(observations[i], observations[i + 1 : i + 1 + lags]) for i in anchors
    )
    return np.asarray(total) / len(anchors)


def _find_stride(steps: Steps, ruler: Ruler) -> tuple[int, bool] | None:
    """How many rows later an environment goes on, if more than 1, and whether that is certain."""
    lags, flagged = min(len(steps) // _FEWEST_STEPS, _MOST_ENVIRONMENTS), steps.flagged()
    rows = sample(np.flatnonzero(~flagged[: len(steps) - 2 * lags]))
    if lags < 2 or len(rows) < FEWEST_PAIRS:
        return None
    by_lag = _distances_by_lag(ruler, rows, lags)
    nearest = int(np.argmin(by_lag)) + 1
    # A multiple of the stride may come out nearest, and so may lag 1 if environments move alike.
    strides = [k for k in range(2, lags + 1) if nearest % k == 0 or k <= _FEW_ENVIRONMENTS]
    distances = {k: ruler.between(rows, rows + k).mean() for k in (1, *strides)}
    fits = {
        k: fit_dynamics(steps, ruler, rows, rows + k)
        for k in strides
        if distances[k] < 0.85 * max(ruler.far, distances[1])
    }
    if not fits:
        return None
    stride = min(fits, key=lambda k: (fits[k].error.mean(), distances[k]))
    # Episodes of one length that resemble each other have all their ends in one "environment".
    owners = np.flatnonzero(flagged) % stride
    if len(owners) > 2 and np.bincount(owners).max() > 0.9 * len(owners):
        return None

    adjacent, strided = fit_dynamics(steps, ruler, rows, rows + 1), fits[stride]
    nearness = distances[stride] / max(distances[1], 1e-12)
    is_explained = strided.gain > max(0.3, 4 * adjacent.gain)
    if is_explained and strided.gain > 0.5 and nearness < 0.85:
        return stride, True
    if strided.error.mean() >= 0.5 * adjacent.error.mean():
        return None
    # One trajectory may also come back every few rows, as a gait does. But then neighbouring rows
    # are alike or explain each other, or two periods lead no further away than one.
    is_smooth = by_lag[0] < 0.6 * by_lag[: stride - 1].mean()
    end_together = len(owners) >= stride and (flagged[1:] & flagged[:-1]).sum() >= len(owners) / 2
    drifts = ruler.between(rows, rows + 2 * stride).mean() > 1.15 * distances[stride]
    is_better = nearness < 0.7 and adjacent.gain < max(0.5, strided.gain)
    if drifts and is_better and (end_together or not is_smooth):
        return stride, True
    return (stride, False) if is_explained else None


def separate_interleaved(steps: Steps, ruler: Ruler) -> None:
    """Puts each environment's rows together, if every few rows continue one trajectory."""
    if not (found := _find_stride(steps, ruler)):
        return
    stride, is_certain = found
    if not is_certain:
        steps.notes.append(
            f"Each row predicts the one {stride:,} rows later far better than the next, as if "
            "environments were interleaved. If so, the transitions are wrong: add a column "
            "env_id, or keep the environments on an axis of their own."
        )
        return
    boundaries = steps.boundaries()
    stretches = np.cumsum(boundaries) - boundaries
    separate(steps, stretches * stride + np.arange(len(steps)) % stride)
    steps.notes.append(
        f"Each row is continued {stride:,} rows later, so the log was read as {stride:,} "
        "interleaved environments. If it is not, add episode ids and step numbers."
    )
