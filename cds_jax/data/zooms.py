"""Finds where observations crowd so closely that a network could not tell them apart.

A task's states may fill a sliver of a column's range, as an expert's do among a learner's. Two
columns may often nearly meet, as the positions of a hand and of what it holds do.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from cds_jax.data.motion import sample
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Scaling
from cds_jax.data.spaces import Zoom

MOST_ZOOMS, FEWEST_ROWS, MOST_PAIRED = 32, 200, 128
LEAST_NARROWING, MOST_NARROWING = 3.0, 1_000.0  # Of a task's range. Beyond that it is a constant.
CROWD = 0.15  # The share of the rows that make one.
LEAST_CROWDING = 4.0  # How much tighter a difference is than the looser of its two columns.
LEAST_WIDTH, UNIT = 0.02, 4.0  # In standard deviations of a column, and in widths of a crowd.

Found = Iterator[tuple[float, Zoom]]  # Each with the factor by which the data crowds.


def _narrow_ranges(states: np.ndarray, own: np.ndarray, columns: np.ndarray) -> Found:
    """`own` are one task's states."""
    for i in columns.tolist():
        std = float(own[:, i].std())
        if LEAST_NARROWING * std < states[:, i].std() < MOST_NARROWING * std:
            zoom = Zoom(i, 1 / std, i, 0.0, float(own[:, i].mean()) / std)
            yield states[:, i].std() / std, zoom


def _crowd(values: np.ndarray) -> tuple[float, float]:
    """The middle and the width of the shortest interval that holds one."""
    values, count = np.sort(values), int(CROWD * len(values))
    start = np.argmin(values[count:] - values[:-count])
    low, high = values[[start, start + count]].tolist()
    return (low + high) / 2, high - low


def _meetings(states: np.ndarray, units: np.ndarray, columns: np.ndarray) -> Found:
    """Differences are taken in the log's own `units`, which two positions share."""
    logged = np.ascontiguousarray((states * units).T)
    alone, stds = {i: _crowd(logged[i])[1] for i in columns.tolist()}, logged.std(axis=1)
    for i, j in itertools.combinations(alone, 2):
        centre, width = _crowd(logged[i] - logged[j])
        width = max(width, LEAST_WIDTH * min(stds[i], stds[j]))
        if (crowding := max(alone[i], alone[j]) / width) > LEAST_CROWDING:
            gains = (np.array([units[i], units[j], centre]) / (UNIT * width)).tolist()
            yield crowding, Zoom(i, gains[0], j, gains[1], gains[2])


def with_zooms(scaling: Scaling, table: Table) -> Scaling:
    """For a NumPy table in the user's units. Tasks with units of their own get no zooms."""
    if scaling.is_per_task or len(table.observations) < FEWEST_ROWS:
        return scaling

    def states_of(rows: slice) -> np.ndarray:
        return scaling.scale_observations(sample(table.observations[rows])).astype(float)

    states, gain = states_of(slice(None)), scaling.observation_gain
    columns = np.setdiff1d(np.flatnonzero(states.std(axis=0)), scaling.spaces.observation_angles)
    found: list[tuple[float, Zoom]] = []
    for start, stop in itertools.pairwise(table.bounds):
        if stop - start >= FEWEST_ROWS:
            found += _narrow_ranges(states, states_of(slice(start, stop)), columns)
    if len(columns) <= MOST_PAIRED:
        found += _meetings(states, 1 / np.where(gain > 0, gain, 1), columns)
    best = sorted(found, reverse=True)[:MOST_ZOOMS]
    return dataclasses.replace(scaling, zooms=tuple(zoom for _, zoom in best))
