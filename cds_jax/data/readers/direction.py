"""Finds logs that run backwards, and flags or actions that were logged one row late."""

import numpy as np

from cds_jax.data.readers.counters import id_ends
from cds_jax.data.readers.motion import FEWEST_PAIRS, Ruler, fit_dynamics, sample
from cds_jax.data.readers.rows import END_FLAGS, Steps


def _flags_follow_resets(steps: Steps, ruler: Ruler, inner: np.ndarray) -> bool:
    """Whether the observation jumps into each flagged row, and not out of it."""
    flagged, boundaries = steps.flagged(), steps.boundaries()
    rows = sample(np.flatnonzero(flagged & ~boundaries & ~np.roll(flagged | boundaries, 1)))
    if len(rows) < 2:
        return False
    usual = np.quantile(ruler.between(inner, inner + 1), 0.9)
    into, out_of = (np.median(ruler.between(rows, rows + side)) for side in (-1, 1))
    # A log that opens with an ending and closes without one is suspect already.
    if flagged[0] and not flagged[-1] and not (flagged[1:] & flagged[:-1]).any():
        return bool(into > 1.2 * out_of)
    return bool(into > 1.5 * usual and into > 2.5 * out_of)


def _reverse(steps: Steps) -> None:
    boundaries = steps.boundaries()
    steps.reorder(np.arange(len(steps))[::-1])
    steps.cut_after(np.roll(boundaries, 1)[::-1])
    steps.notes.append(
        "The rows were in reversed order, with each episode's flag on its first row, and were "
        "read from the last to the first."
    )


def _move_flags_up(steps: Steps) -> None:
    inside = ~steps.boundaries()
    roles = [role for role in END_FLAGS if role in steps.arrays]
    for role in roles:
        steps.arrays[role] = np.roll(steps.arrays[role], -1) & inside
    steps.notes.append(
        f"The flags in {' and '.join(repr(steps.names[role]) for role in roles)} stand on the "
        "first row after each reset, and were moved up to the last step of the episode before."
    )


def check_direction(steps: Steps, ruler: Ruler) -> None:
    """Mends the order or the flags where both flags and actions show how, and else notes it."""
    flagged = steps.flagged()
    inner = sample(np.flatnonzero(~(id_ends(steps) | flagged | np.roll(flagged, -1))))
    if len(inner) < FEWEST_PAIRS:
        return
    forward = fit_dynamics(steps, ruler, inner, inner + 1).gain
    backward = fit_dynamics(steps, ruler, inner + 1, inner).gain
    is_forward = forward > 0.3 and forward > 2 * backward
    if _flags_follow_resets(steps, ruler, inner):
        opens_with_flag = flagged[0] and not flagged[-1] and steps.part_ends is None
        if opens_with_flag and backward > forward and 1 - forward > 1.5 * (1 - backward):
            _reverse(steps)
        elif is_forward:
            _move_flags_up(steps)
        else:
            steps.notes.append(
                "The observation jumps before each flagged row and not after it. The rows are in "
                "reversed order, or flags and observations are one row apart, so transitions "
                "cross resets. Sort the rows by time, with each flag on an episode's last step."
            )
    elif backward > 0.5 and backward > 3 * forward:
        steps.notes.append(
            "Each action explains the change from the row before, and not the change to the row "
            "after. The rows are in reversed order, or actions are logged one row late, so the "
            "transitions are wrong. Sort the rows by time, with each action beside the "
            "observation that it answers."
        )
