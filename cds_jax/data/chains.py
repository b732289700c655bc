"""Finds which transition follows which, so that a multi-step backup follows only real steps.

A replay buffer may hold its transitions shuffled, or with several environments interleaved. The
successor of a transition is then the one that starts from its next observation.
"""

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import blocks, find_breaks


def row_hashes(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of float32 arrays [rows, size]. Equal rows have equal hashes."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for block in blocks(len(hashes)):
        # Adding zero turns -0.0 into 0.0.
        values = np.hstack([column[block] for column in columns], dtype=np.float32) + np.float32(0)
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


def find_successors(dataset: Dataset) -> np.ndarray:
    """The row that continues each transition, or -1 where the data shows none."""
    breaks = find_breaks(dataset.observations, dataset.next_observations)
    stops = breaks | dataset.episode_ends
    successors = np.where(stops, -1, np.arange(1, len(dataset) + 1))
    # A reader takes a few misplaced rows for resets, so only a terminal rules a successor out.
    loose_ends = np.flatnonzero(breaks & ~dataset.terminals)
    if len(loose_ends):
        starts = np.flatnonzero(np.roll(stops, 1))
        before, after = _unique_matches(
            row_hashes(dataset.next_observations[loose_ends]),
            row_hashes(dataset.observations[starts]),
        )
        successors[loose_ends[before]] = starts[after]
    return successors


def chain_order(successors: np.ndarray) -> np.ndarray:
    """The rows in an order in which each chain is unbroken. Rows in order stay as they are."""
    rows = np.arange(len(successors))
    linked = successors >= 0
    if (successors[linked] == rows[linked] + 1).all():
        return rows
    # Pointer jumping: each round doubles how far along its chain a row has looked.
    last, distance = np.where(linked, successors, rows), linked.astype(np.int64)
    for _ in range(len(rows).bit_length()):
        distance, last = distance + distance[last], last[last]
    # A walk that closes on itself has no last row. Its rows keep their order.
    circular = linked[last]
    return np.lexsort((np.where(circular, 0, -distance), np.where(circular, rows, last)))
