"""Finds which transition follows which, so that a multi-step backup follows only real steps.

A replay buffer may hold its transitions shuffled, or with several environments interleaved. The
successor of a transition is then the one that starts from its next observation.
"""

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import blocks, find_breaks

NONE = -1  # The successor of a transition that has none.


def row_hashes(*columns: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """A 64-bit hash of all or the given rows of float32 arrays. Equal rows have equal hashes."""
    hashes = np.zeros(len(columns[0] if rows is None else rows), np.uint64)
    for block in blocks(len(hashes)):
        parts = [column[block if rows is None else rows[block]] for column in columns]
        values = np.hstack(parts, dtype=np.float32) + np.float32(0)  # That turns -0.0 into 0.0.
        mixed = hashes[block]
        for bits in values.view(np.uint32).T:
            mixed ^= bits
            mixed *= np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
    return hashes


def _unique_matches(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the values that occur exactly once in each array."""

    def once(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unique, places, counts = np.unique(values, return_index=True, return_counts=True)
        return unique[counts == 1], places[counts == 1]

    (ours, here), (theirs, there) = once(ours), once(theirs)
    _, i, j = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
    return here[i], there[j]


def link(before: np.ndarray, after: np.ndarray, stops: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Each transition's successor: the next in order, or for a `loose` stop any that fits alone."""
    successors = np.where(stops, NONE, np.arange(1, len(stops) + 1))
    tails, heads = np.flatnonzero(loose), np.flatnonzero(np.roll(stops, 1))
    i, j = _unique_matches(row_hashes(after, rows=tails), row_hashes(before, rows=heads))
    successors[tails[i]] = heads[j]
    return successors


def find_successors(dataset: Dataset) -> np.ndarray:
    pair = dataset.observations, dataset.next_observations
    breaks = find_breaks(*pair)
    # A reader takes a few misplaced rows for resets, so only a terminal rules a successor out.
    return link(*pair, breaks | dataset.episode_ends, breaks & ~dataset.terminals)


def _chain_ends(links: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By pointer jumping: where each chain ends, in how many steps, and whether it is a loop."""
    linked = links != NONE
    end, distance = np.where(linked, links, np.arange(len(links))), linked.astype(np.int64)
    for _ in range(len(links).bit_length()):
        if linked[end].any():
            distance, end = distance + distance[end], end[end]
    return end, distance, linked[end]


def chain_order(successors: np.ndarray) -> np.ndarray:
    """An order in which each chain is unbroken. Loops, and chains in order, stay as they are."""
    rows = np.arange(len(successors))
    if ((successors == NONE) | (successors == rows + 1)).all():
        return rows
    last, distance, circular = _chain_ends(successors)
    return np.lexsort((np.where(circular, 0, -distance), np.where(circular, rows, last)))


def chain_lengths(successors: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The number of steps of each transition's chain up to and including it, or 0 in a loop."""
    rows, earlier = np.flatnonzero((successors != NONE) & ~stops), np.full(len(stops), NONE)
    earlier[successors[rows]] = rows
    _, distance, circular = _chain_ends(earlier)
    return np.where(circular, 0, distance + 1)
