"""Gymnasium's action spaces as rows of numbers."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from cds_jax.errors import CdsError


class FlatSpace(NamedTuple):
    """For each column: its lowest and highest action, and whether it is a choice."""

    low: np.ndarray
    high: np.ndarray
    is_choice: np.ndarray


def flat_space(space: spaces.Space) -> FlatSpace:
    """The parts of a Tuple stand side by side."""
    low: Any
    match space:
        case spaces.Tuple():
            return FlatSpace(*map(np.concatenate, zip(*map(flat_space, space), strict=True)))
        case spaces.Box():
            low, high = space.low, space.high
        case spaces.Discrete():
            low, high = space.start, space.start + space.n - 1
        case spaces.MultiDiscrete():
            low, high = space.start, space.start + space.nvec - 1
        case spaces.MultiBinary():
            low, high = np.zeros(space.shape), np.ones(space.shape)
        case _:
            raise CdsError(
                f"Its actions are {space}, but must be a Box, Discrete, MultiDiscrete or "
                "MultiBinary, or a Tuple of those."
            )
    is_choice = np.full(np.size(low), not isinstance(space, spaces.Box))
    return FlatSpace(np.ravel(low).astype(np.float32), np.ravel(high).astype(np.float32), is_choice)


def as_action(space: spaces.Space, row: np.ndarray) -> Any:
    """A row of numbers as a member of `space`."""
    if isinstance(space, spaces.Tuple):
        ends = np.cumsum([len(flat_space(part).low) for part in space])
        return tuple(map(as_action, space, np.split(row, ends[:-1])))
    row = row.round() if np.dtype(space.dtype).kind in "biu" else row
    return row.astype(space.dtype).reshape(space.shape or ())[()]
