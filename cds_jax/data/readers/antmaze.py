"""D4RL's AntMaze logs, whose flags do not tell where episodes end.

Their terminals mean "near the goal" and come in runs while the ant walks on, and the v0 files put
timeouts in the wrong rows. The observations show the true resets.
"""

import numpy as np

from cds_jax.data.episodes import blocks
from cds_jax.data.readers.rows import Steps

OBSERVATION_SIZE, ACTION_SIZE = 29, 8
POSITION, ORIENTATION, JOINTS = slice(0, 2), slice(3, 7), slice(7, 15)
LONGEST_STEP = 1.0  # A walking ant covers about 0.3 at most.
RESET_NOISE = 0.1001  # A reset sets each joint within 0.1 of zero, outside the ankles' range.


def _pairs(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    observations = steps.arrays["observations"]
    if "next_observations" in steps.arrays:
        return observations, steps.arrays["next_observations"]
    return observations[:-1], observations[1:]


def _distance(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.linalg.norm(after[:, POSITION] - before[:, POSITION], axis=1)


def _is_fresh(observations: np.ndarray) -> np.ndarray:
    return (np.abs(observations[:, JOINTS]) <= RESET_NOISE).all(axis=1)


def is_antmaze(steps: Steps) -> bool:
    """Whether the rows follow an ant through the plane: its sizes, a quaternion, short steps."""
    sizes = steps.arrays["observations"].shape[1], steps.arrays["actions"].shape[1]
    if sizes != (OBSERVATION_SIZE, ACTION_SIZE) or len(steps) < 2:
        return False
    before, after = (side[:1000] for side in _pairs(steps))
    has_quaternion = np.allclose(np.linalg.norm(before[:, ORIENTATION], axis=1), 1, atol=0.05)
    is_walk = np.median(_distance(before, after)) < LONGEST_STEP / 2
    return bool(is_walk and (has_quaternion or "infos/goal" in steps.offered))


def find_resets(steps: Steps) -> np.ndarray:
    """True where a step's apparent outcome is the start of another episode, [steps]."""
    before, after = _pairs(steps)
    resets = np.zeros(len(steps), bool)
    for block in blocks(len(before)):
        jumps = _distance(before[block], after[block]) > LONGEST_STEP
        # The pose gives away a reset that happens to land near where the ant was.
        resets[block] = jumps | (_is_fresh(after[block]) & ~_is_fresh(before[block]))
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
