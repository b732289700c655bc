"""The rows and outcomes that environments leave behind when they reset themselves."""

import numpy as np

from cds_jax.data.chains import NONE
from cds_jax.data.readers.motion import Ruler, sample
from cds_jax.data.readers.rows import Steps


def _following(rows: np.ndarray, successors: np.ndarray | None) -> np.ndarray:
    return rows + 1 if successors is None else successors[rows]


def _step_sizes(steps: Steps, ruler: Ruler, rows: np.ndarray) -> np.ndarray:
    observations = steps.arrays["observations"]
    if "next_observations" in steps.arrays:
        return ruler.distance(observations[rows], steps.arrays["next_observations"][rows])
    return ruler.between(rows, np.minimum(rows + 1, len(steps) - 1))


def find_reset_rows(steps: Steps, successors: np.ndarray | None) -> np.ndarray:
    """True on rows that run from an episode's final observation to the next one's start.

    Gymnasium's vector environments spend the step after an ending on the reset. They ignore its
    action, and return a reward of 0 and no flag.

    Args:
        steps: The log.
        successors: The row that continues each row, or None if that is the following one.
    """
    flagged, boundaries = steps.flagged(), steps.boundaries()
    resets = np.zeros_like(flagged)
    lasts = np.flatnonzero(flagged & ~boundaries if successors is None else flagged)
    rows = _following(lasts, successors)
    lasts, rows, count = lasts[rows != NONE], rows[rows != NONE], len(lasts)
    rewards = steps.arrays.get("rewards", np.zeros(len(steps), bool))
    if not len(rows) or 2 * len(rows) < count or flagged[rows].any() or rewards[rows].any():
        return resets
    observations = steps.arrays["observations"]
    outcomes = steps.arrays.get("next_observations")
    if outcomes is not None and not np.array_equal(outcomes[lasts], observations[rows]):
        return resets

    resets[rows] = True
    inner = sample(np.flatnonzero(~(flagged | boundaries | resets)))
    if len(inner) < 2:
        return np.zeros_like(resets)
    ruler = Ruler.of(observations)
    usual = np.quantile(_step_sizes(steps, ruler, inner), 0.9)
    ending, resetting = (np.median(_step_sizes(steps, ruler, sample(r))) for r in (lasts, rows))
    jumps = resetting > (1.5 if len(rows) > 4 else 3) * usual and resetting > 2 * ending
    # A reset may land near the final observation. Its reward of exactly 0 then gives it away.
    is_unpaid = np.mean(rewards[inner] == 0) ** len(rows) < 1e-3 and len(rows) > 2
    if not (jumps or (is_unpaid and ending <= 1.5 * usual and resetting >= ending)):
        return np.zeros_like(resets)
    steps.notes.append(
        f"Left out {len(rows):,} autoreset rows, the first in {steps.place(rows.min())}. Each runs "
        "from an episode's final observation to the next start, as Gymnasium's vector "
        "environments log a reset."
    )
    return resets


def overwritten_outcomes(
    steps: Steps, ends: np.ndarray, successors: np.ndarray | None
) -> np.ndarray:
    """Last steps whose stored next observation is the next episode's first.

    Environments that reset within the step log these. A walk that is merely cut into episodes
    looks the same, except that its steps are no longer at the cuts than elsewhere.
    """
    before, after = steps.arrays["observations"], steps.arrays["next_observations"]
    overwritten, inner = np.zeros_like(ends), np.flatnonzero(~ends[:10_000])
    if successors is None:
        last = np.flatnonzero((ends if steps.cuts is None else ends & ~steps.cuts)[:-1])
    else:
        last = np.flatnonzero(steps.flagged() & (successors != NONE))
        last = last if 2 * len(last) > np.count_nonzero(steps.flagged()) else last[:0]
    following = _following(last, successors)
    if len(last) and len(inner) and np.array_equal(after[last], before[following]):
        at_ends, inside = (
            np.median(np.abs(after[rows] - before[rows]).max(axis=1)) for rows in (last, inner)
        )
        if at_ends > 3 * inside:
            overwritten[last] = True
            if steps.is_stacked or successors is not None:
                overwritten |= steps.flagged()  # Also where the following episode was not logged.
            steps.notes.append(
                f"The next observation at {np.count_nonzero(overwritten):,} episode ends is the "
                "start of the following episode. Those outcomes count as not logged."
            )
    return overwritten
