"""Finds columns whose steps are too small for float32 at the offset where they happen."""

import numpy as np

from cds_jax.data.readers.rows import Excerpt, Steps
from cds_jax.errors import listing

# Rounding that changes this share of a column's movement is reported.
_LOST_SHARE = 0.1
# Smaller relative steps are the rounding noise of float64 itself.
_NOISE = 1e-14
_LARGE_OFFSET = 16.0
_WINDOWS, _MOST_VALUES = 4, 1 << 18
_IN_USE = {"observations": "from what the policy is given", "actions": "add it to the policy's"}


def excerpt_rows(rows: int, width: int) -> np.ndarray:
    """A few runs of rows from all over a log, so that the check costs the same at any size."""
    window = int(np.clip(_MOST_VALUES // width, 128, 8192))
    starts = np.linspace(0, max(rows - window, 0), _WINDOWS).astype(int)
    return np.unique(starts[:, None] + np.arange(min(window, rows)))


def is_finer_than_float32(dtype: np.dtype) -> bool:
    return dtype.itemsize > (4 if dtype.kind == "f" else 2)


def _loses_steps(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether rounding spoils the changes of one column."""
    exact = after - before
    moves = np.abs(exact) > _NOISE * np.abs(before)
    if not moves.any():
        return False
    rounded = after.astype(np.float32).astype(np.float64) - before.astype(np.float32)
    sizes, errors = np.abs(exact[moves]), np.abs(rounded - exact)[moves]
    if np.median(np.abs(before[moves])) >= _LARGE_OFFSET:
        sizes = np.minimum(sizes, np.quantile(sizes, 0.9))  # An unmarked reset would hide the rest.
    elif np.median(np.abs(exact)) < sizes.mean() / 4 or np.ptp(before) < 1e-8 * abs(before[0]):
        return False  # A simulated object that lies still jitters in its last digits.
    return bool(np.minimum(errors, sizes).sum() > _LOST_SHARE * sizes.sum())


def _pairs(steps: Steps, excerpt: Excerpt, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in the excerpt of successive steps."""
    origins = steps.origins()
    is_held = np.isin(origins, excerpt.rows, kind="table")
    rows = np.flatnonzero(is_held[:-1] & is_held[1:] & ~ends[:-1])
    before, after = np.searchsorted(excerpt.rows, [origins[rows], origins[rows + 1]])
    return before, after


def note_lost_steps(steps: Steps, ends: np.ndarray) -> None:
    """Names the observations and actions that float32 flattens."""
    for role, in_use in _IN_USE.items():
        if (excerpt := steps.excerpts.get(role)) is None:
            continue
        if role == "observations" and "next_observations" in steps.excerpts:
            held = np.isin(excerpt.rows, steps.origins(), kind="table")
            before, after = excerpt.values[held], steps.excerpts["next_observations"].values[held]
        else:
            before, after = (excerpt.values[side] for side in _pairs(steps, excerpt, ends))
        lost = [i for i in range(before.shape[1]) if _loses_steps(before[:, i], after[:, i])]
        if lost:
            offset = np.median(before[:, lost[0]])
            steps.notes.append(
                f"Small steps in {listing([excerpt.labels[i] for i in lost])} vanish in float32, "
                f"in which data is kept: near {offset:.6g} it holds only multiples of "
                f"{abs(np.spacing(np.float32(offset))):.3g}. Subtract a fixed offset from each of "
                f"these {role} before loading, and {in_use}."
            )
