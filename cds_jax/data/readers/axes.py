"""Logs with two leading axes: [steps, envs, ...], [envs, steps, ...] or [episodes, steps, ...]."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cds_jax.data.readers.buffers import Counts
from cds_jax.data.readers.log import Column, Columns, Log
from cds_jax.data.readers.names import CLOCKS, LABELS, OPTIONAL, Roles, or_ignore
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.rows import END_FLAGS, Steps, empty_rows
from cds_jax.errors import CdsError


@dataclasses.dataclass(frozen=True)
class Grid:
    """The two leading axes, and the one on which there is one observation more than actions."""

    shape: tuple[int, ...]
    spare_axis: int | None

    def locate(self, row: int) -> str:
        return "row [{}, {}]".format(*divmod(row, self.shape[1]))

    def flatten(self, column: Column, shift: int = 0) -> Column:
        """Merges the two axes, in the file's order. `shift` skips that many steps."""
        starts = [shift * (axis == self.spare_axis) for axis in (0, 1)]
        window = tuple(slice(a, a + size) for a, size in zip(starts, self.shape, strict=True))
        shape = (math.prod(self.shape), *column.shape[2:])
        return column.view(shape, lambda values: values[window].reshape(shape))

    def spread(self, column: Column) -> Column:
        """A counter with one value for each entry of one axis, repeated along the other."""
        repeat = np.repeat if column.shape[0] == self.shape[0] else np.tile
        rows = math.prod(self.shape)
        return column.view((rows,), lambda values: repeat(values, rows // len(values)))


def _find_grid(columns: Columns, roles: Roles, is_told: bool) -> Grid | None:
    """The two leading axes that observations, actions and rewards share, if they share two."""
    observations, actions, singles = (
        [columns[name].shape for role in group for name in roles.get(role, ()) if name in columns]
        for group in (["observations"], ["actions"], ["rewards", *END_FLAGS, "starts", "masks"])
    )
    if not (observations and actions) or min(map(len, observations + actions)) < 2:
        return None
    first, second = shape = actions[0][:2]
    spare_axes = {shape: None, (first + 1, second): 0, (first, second + 1): 1}
    leading = {size[:2] for size in observations}
    if len(leading) > 1 or not leading <= spare_axes.keys() or 0 in shape:
        return None
    is_stacked = all(size[:2] == shape for size in singles[:1] if size)
    if (second == 1 or not singles) and not is_told:
        # An axis of 1 may be a vector's own, and without a reward any axis may be.
        is_stacked &= min(max(map(len, observations)), len(actions[0])) > 2
    return Grid(shape, spare_axes[leading.pop()]) if is_stacked else None


def _flatten(columns: Columns, roles: Roles, grid: Grid) -> Iterator[tuple[str, Column]]:
    """The columns with one leading axis. Those that are not per step stay as they are."""
    role_of = {name: role for role, members in roles.items() for name in members}
    spare = tuple(size + (axis == grid.spare_axis) for axis, size in enumerate(grid.shape))
    for name, column in columns.items():
        role, shape = role_of.get(name), column.shape
        is_counter = role in (*LABELS, *CLOCKS, "step") and len(shape) == 1
        if shape[:2] == grid.shape or (shape[:2] == spare and role in (None, "observations")):
            column = grid.flatten(column)
        elif is_counter and grid.shape.count(shape[0]) == 1:
            column = grid.spread(column)
        elif role and role not in OPTIONAL and not column.problem:
            raise CdsError(
                f"{name!r} has shape {shape}, but the actions are stacked as {list(grid.shape)}. "
                f"Give it those two axes{or_ignore(role)}."
            )
        yield name, column


def merge_axes(log: Log, roles: Roles, options: Options) -> tuple[Log, Grid | None]:
    """The log with one leading axis, and the two that it had if they need sorting out."""
    parts = dict(log.parts)
    for label, columns in log.parts.items():
        if not (grid := _find_grid(columns, roles, options.time_axis is not None)):
            continue
        if grid.shape[1] == 1 and grid.spare_axis != 1 and options.time_axis != 1:
            ones = {name: c for name, c in columns.items() if c.shape[1:2] == (1,)}
            parts[label] = {
                **columns,
                **{n: Grid(c.shape[:2], 0).flatten(c) for n, c in ones.items()},
            }
        elif len(parts) == 1:
            flat = {"": dict(_flatten(columns, roles, grid))}
            return dataclasses.replace(log, parts=flat, locate=grid.locate), grid
        else:
            raise CdsError(
                f"{label} is stacked as {list(grid.shape)}, as if it held several environments or "
                "episodes. Load such files with a pattern, or save one episode a file."
            )
    if options.time_axis == 1:
        raise CdsError("time_axis is 1, but its columns do not share two leading axes.")
    return dataclasses.replace(log, parts=parts), None


def _signs(steps: Steps, grid: Grid, counts: Counts, options: Options) -> Iterator[list[Any]]:
    """For each thing that may state the axis of time, whether it fits each axis. Best first."""
    axes, arrays = (0, 1), steps.arrays

    def pairs(before: np.ndarray, after: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Up to 64 by 64 rows, and those that follow them along each axis."""
        before, after = (x.reshape(*grid.shape, -1)[:64, :64] for x in (before, after))
        return [(before[:-1], after[1:]), (before[:, :-1], after[:, 1:])]

    yield [axis == options.time_axis for axis in axes]
    yield [axis == grid.spare_axis for axis in axes]
    yield [grid.shape[1 - axis] == options.num_envs for axis in axes]
    yield [counts.is_ring, grid.shape[0] == 1]
    if "next_observations" in arrays:
        chains = pairs(arrays["next_observations"], arrays["observations"])
        links = [np.count_nonzero((a == b).all(axis=2) & a.any(axis=2)) for a, b in chains]
        yield [links[axis] > 2 * links[1 - axis] for axis in axes]
    for role in ("step", "time", "episode", "environment"):
        if role in arrays:  # Along time, a counter rises and an id stays.
            holds = np.equal if role in LABELS else np.less
            shares = [holds(*pair).mean() for pair in pairs(arrays[role], arrays[role])]
            yield [shares[axis] >= 0.5 and shares[1 - axis] < 0.1 for axis in axes]
    yield [any(len(x) == grid.shape[1 - axis] for x in counts.lengths.values()) for axis in axes]
    for marks in (steps.flag("starts"), empty_rows(arrays["actions"]), steps.flagged()):
        # Episodes start or end together, or each has a line of its own.
        yield [marks.reshape(grid.shape).all(axis=1 - axis).any() for axis in axes]
        yield [(marks.reshape(grid.shape).sum(axis=axis) == 1).all() for axis in axes]


def unstack(steps: Steps, grid: Grid, counts: Counts, options: Options) -> None:
    """Puts each environment's or episode's steps together."""
    signs = _signs(steps, grid, counts, options)
    axis = next((int(fits[1]) for fits in signs if fits[0] != fits[1]), None)
    if grid.spare_axis not in (None, axis):
        raise CdsError(f"time_axis is {axis}, but the final observations are on the other axis.")
    if axis is None and "next_observations" not in steps.arrays:
        raise CdsError(
            f"its steps are stacked as {list(grid.shape)}, and nothing states which axis is time. "
            "Pass time_axis=0 for [steps, environments], or time_axis=1 for [episodes, steps]."
        )
    if axis is None:  # A batch of sampled transitions, each complete in itself.
        steps.notes.append(f"Merged the leading axes {list(grid.shape)}. time_axis states time.")
        return
    steps.regroup(np.indices(grid.shape)[1 - axis].ravel())
    steps.is_stacked = True
    if options.time_axis is None:
        meaning = "steps, environments" if axis == 0 else "environments or episodes, steps"
        steps.notes.append(f"Read the leading axes {list(grid.shape)} as [{meaning}].")
