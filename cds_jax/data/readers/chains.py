"""Follows a log through its stored next observations, when its rows are not in order."""

import numpy as np

from cds_jax.data.episodes import blocks

NONE = -1


def _hashes(observations: np.ndarray) -> np.ndarray:
    factors = np.random.default_rng(0).integers(2**63, size=observations.shape[1], dtype=np.uint64)
    hashes = np.empty(len(observations), np.uint64)
    for block in blocks(len(observations)):
        hashes[block] = observations[block].view(np.uint32).astype(np.uint64) @ (2 * factors + 1)
    return hashes


def find_successors(
    observations: np.ndarray, next_observations: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """The row that starts from each row's next observation, or `NONE` if none or several do.

    Args:
        observations: float32, [steps, size].
        next_observations: Like `observations`.
        breaks: True where that row is not simply the following one, [steps].
    """
    successors = np.arange(1, len(breaks) + 1)
    heads, tails = np.flatnonzero(np.roll(breaks, 1)), np.flatnonzero(breaks)
    starts, first, counts = np.unique(
        _hashes(observations)[heads], return_index=True, return_counts=True
    )
    wanted = _hashes(next_observations)[tails]
    order = np.argsort(wanted)  # Searching in order spares the processor's cache.
    tails, wanted = tails[order], wanted[order]
    places = np.minimum(np.searchsorted(starts, wanted), len(starts) - 1)
    is_found = (starts[places] == wanted) & (counts[places] == 1)
    successors[tails] = np.where(is_found, heads[first[places]], NONE)
    return successors


def chain_lengths(successors: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """For each row, the number of steps of its chain up to and including it. 0 in a loop."""
    rows = np.flatnonzero((successors != NONE) & ~stops)
    earlier = np.full(len(stops), NONE)
    earlier[successors[rows]] = rows
    lengths = np.ones(len(stops), np.int64)
    # Each round doubles how far back a row has counted.
    for _ in range(len(stops).bit_length()):
        rows = np.flatnonzero(earlier != NONE)
        if not len(rows):
            break
        lengths[rows] += lengths[earlier[rows]]
        earlier[rows] = earlier[earlier[rows]]
    return np.where(earlier == NONE, lengths, 0)
