"""D4RL's AntMaze logs, whose flags do not tell where episodes end.

Their terminals mean "near the goal" and come in runs while the ant walks on, and the v0 files put
timeouts in the wrong rows. The observations show the true resets.
"""

import numpy as np

from cds_jax.data.episodes import blocks
from cds_jax.data.readers.rows import Steps

POSITION, JOINTS = slice(0, 2), slice(7, 15)
LONGEST_STEP = 1.0  # A walking ant covers about 0.3 at most.
RESET_NOISE = 0.1001  # A reset sets each joint within 0.1 of zero, outside the ankles' range.


def _is_fresh(observations: np.ndarray) -> np.ndarray:
    return (np.abs(observations[:, JOINTS]) <= RESET_NOISE).all(axis=1)


def is_antmaze(steps: Steps) -> bool:
    """Only these files have the ant's sizes and D4RL's goal."""
    sizes = steps.arrays["observations"].shape[1], steps.arrays["actions"].shape[1]
    return sizes == (29, 8) and "infos/goal" in steps.offered


def find_resets(steps: Steps) -> np.ndarray:
    """True where a step's apparent outcome is the start of another episode, [steps]."""
    before, resets = steps.arrays["observations"], np.zeros(len(steps), bool)
    after = steps.arrays.get("next_observations", before[1:])
    for block in blocks(len(after)):
        moves = np.linalg.norm(after[block, POSITION] - before[block, POSITION], axis=1)
        # The pose gives away a reset that happens to land near where the ant was.
        is_fresh = _is_fresh(after[block]) & ~_is_fresh(before[block])
        resets[block] = (moves > LONGEST_STEP) | is_fresh
    return resets


def trusted_timeouts(steps: Steps, resets: np.ndarray) -> np.ndarray:
    """The log's timeouts, or none if most resets lack one and most of them lack a reset."""
    timeouts = steps.flag("timeouts")
    agreed = np.count_nonzero(timeouts & resets)
    if 2 * agreed >= min(np.count_nonzero(timeouts[:-1]), np.count_nonzero(resets)):
        return timeouts
    steps.notes.append(
        "The timeouts are not where the ant is reset, as in AntMaze v0. They were replaced by "
        "the resets that the observations show."
    )
    return np.zeros_like(timeouts)
