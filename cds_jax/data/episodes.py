"""Turns a log of steps into transitions, none of which crosses a reset."""

from collections.abc import Iterator

import numpy as np

# Passes over a large array go block by block, so that no temporary is as large as the array.
BLOCK_ROWS = 1 << 14


def blocks(rows: int) -> Iterator[slice]:
    """Consecutive slices that cover `rows` rows."""
    for start in range(0, rows, BLOCK_ROWS):
        yield slice(start, min(start + BLOCK_ROWS, rows))


def mean_and_variance(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, in float64 and without a float64 copy of the whole."""
    mean, parts = x.mean(axis=0, dtype=np.float64), np.array_split(x, 1 + len(x) // 65_536)
    return mean, np.sum([((part - mean) ** 2).sum(axis=0) for part in parts], axis=0) / len(x)


def split_episodes(
    ends: np.ndarray, terminals: np.ndarray, has_outcome: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Chooses the logged steps that make transitions.

    A step needs its next observation, unless it is terminal: then no value is read from it.

    Args:
        ends: True on the last step of each episode, [steps]. The log's last step is always one.
        terminals: True where no reward can follow, [steps].
        has_outcome: True where the next observation is known, [steps].

    Returns:
        Which steps stay, [steps], and which of those end an episode, [transitions].
    """
    keep = has_outcome | terminals
    before_gap = np.append(~keep[1:], True)
    return keep, (ends | before_gap)[keep]


def following_observations(
    observations: np.ndarray, ends: np.ndarray, keep: np.ndarray
) -> np.ndarray:
    """The observation after each kept step. The last step of an episode repeats its own."""
    following = np.empty((np.count_nonzero(keep), *observations.shape[1:]), observations.dtype)
    filled = 0
    for block in blocks(len(keep)):
        rows = block.start + np.flatnonzero(keep[block])
        successors = np.minimum(rows + ~ends[rows], len(keep) - 1)
        following[filled : filled + len(rows)] = observations[successors]
        filled += len(rows)
    return following


def compact(column: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """`column[keep]` without a second copy: overwrites `column` and returns its front."""
    if keep.all():
        return column
    filled = 0
    for block in blocks(len(keep)):
        kept = column[block][keep[block]]
        column[filled : filled + len(kept)] = kept
        filled += len(kept)
    return column[:filled]


def find_breaks(observations: np.ndarray, next_observations: np.ndarray) -> np.ndarray:
    """True where the following row does not start from this row's next observation."""
    breaks = np.ones(len(observations), bool)
    for block in blocks(len(observations) - 1):
        reached, resumed = next_observations[block], observations[1:][block]
        differs = (reached != resumed).any(axis=1)
        differs[differs] = ~np.isclose(reached[differs], resumed[differs], 1e-6, 0).all(axis=1)
        breaks[block] = differs
    return breaks


def episode_lengths(ends: np.ndarray) -> np.ndarray:
    """The number of rows up to each true entry of `ends`, from the one before."""
    return np.diff(np.flatnonzero(ends), prepend=-1)


def ages(ends: np.ndarray) -> np.ndarray:
    """How many steps of its episode came before each row."""
    rows = np.arange(len(ends))
    return rows - np.maximum.accumulate(rows * np.append(True, ends[:-1]))


def runs(rows: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row of each run of true rows. A run also ends at `stops`."""
    goes_on = rows & np.append(rows[1:], False) & ~stops
    return np.flatnonzero(rows & ~np.roll(goes_on, 1)), np.flatnonzero(rows & ~goes_on)
