"""Logs with two leading axes: [steps, envs, ...], [envs, steps, ...] or [episodes, steps, ...]."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from cds_jax.data.readers.log import Column, Columns
from cds_jax.data.readers.motion import Ruler, fit_dynamics, sample
from cds_jax.data.readers.names import VECTORS, Members, or_ignore
from cds_jax.data.readers.rows import END_FLAGS, Steps
from cds_jax.errors import CdsError

_FLATTEN = "Put one episode after another, with one row for each step"


@dataclasses.dataclass(frozen=True)
class Grid:
    """The two leading axes.

    Attributes:
        shape: Their lengths.
        spare_axis: The axis on which there is one observation more than actions, if any.
    """

    shape: tuple[int, int]
    spare_axis: int | None

    def locate(self, row: int) -> str:
        return "row [{}, {}]".format(*divmod(row, self.shape[1]))

    def fits(self, column: Column) -> bool:
        return column.shape[:2] in (self.shape, self.spare_shape)

    @property
    def spare_shape(self) -> tuple[int, ...]:
        return tuple(size + (axis == self.spare_axis) for axis, size in enumerate(self.shape))

    def flatten(self, column: Column, shift: int = 0) -> Column:
        """Merges the two axes, in the file's order. `shift` skips that many steps."""
        starts = [shift * (axis == self.spare_axis) for axis in (0, 1)]
        window = tuple(slice(a, a + size) for a, size in zip(starts, self.shape, strict=True))
        shape = (math.prod(self.shape), *column.shape[2:])
        return dataclasses.replace(
            column, shape=shape, read=lambda: column.read()[window].reshape(shape)
        )

    def spread(self, column: Column) -> Column:
        """A counter with one value for each entry of one axis, repeated along the other."""
        shape = (-1, 1) if column.shape[0] == self.shape[0] else (1, -1)
        return dataclasses.replace(
            column,
            shape=(math.prod(self.shape),),
            read=lambda: np.broadcast_to(column.read().reshape(shape), self.shape).ravel(),
        )


def find_grid(columns: Columns, roles: Mapping[str, Members]) -> Grid | None:
    """The two leading axes that observations, actions and rewards share, if they share two."""
    observations, actions, singles = (
        [columns[name].shape for role in group for name in roles.get(role, ()) if name in columns]
        for group in (["observations"], ["actions"], ["rewards", *END_FLAGS, "starts", "masks"])
    )
    if not (observations and actions) or min(map(len, observations + actions)) < 2:
        return None
    first, second = shape = actions[0][0], actions[0][1]
    spare_axes: dict[tuple[int, ...], int | None]
    spare_axes = {shape: None, (first + 1, second): 0, (first, second + 1): 1}
    leading = {size[:2] for size in observations}
    if len(leading) > 1 or not leading <= spare_axes.keys() or 0 in shape:
        return None
    has_vectors = min(max(map(len, observations)), len(actions[0])) > 2
    if second == 1 or not singles:
        # An axis of 1 may be a vector's own, and without a reward any axis may be.
        is_stacked = has_vectors and all(size[:2] == shape for size in singles[:1] if size)
    else:
        is_stacked = singles[0][:2] == shape
    return Grid(shape, spare_axes[leading.pop()]) if is_stacked else None


def flatten_columns(columns: Columns, roles: Mapping[str, Members], grid: Grid) -> Columns:
    """The columns with one leading axis. Those that are not per step stay as they are."""
    flat = dict(columns)
    if grid.shape[1] == 1 and grid.spare_axis != 1:
        for name, column in columns.items():
            if column.shape[1:2] == (1,):
                flat[name] = Grid((column.shape[0], 1), None).flatten(column)
        return flat

    flat |= {name: grid.flatten(column) for name, column in columns.items() if grid.fits(column)}
    for role, members in roles.items():
        for name in members.keys() & columns.keys():
            shape = columns[name].shape
            is_counter = role in ("episode", "step") and len(shape) == 1
            if is_counter and grid.shape.count(shape[0]) == 1:
                flat[name] = grid.spread(columns[name])
            elif columns[name].dtype == object:
                continue
            elif not (shape[:2] == grid.shape or (role == "observations" and shape[:2])):
                raise CdsError(
                    f"{name!r} has shape {shape}, but the actions are stacked as "
                    f"{list(grid.shape)}. Give it those two axes{or_ignore(role)}."
                )
            elif role not in VECTORS and math.prod(shape[2:]) > 1:
                raise CdsError(
                    f"{name!r} has shape {shape}, as if episodes or environments were stacked on "
                    f"more than two axes. {_FLATTEN}."
                )
    return flat


def _pairs(usable: np.ndarray, axis: int, lag: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Some usable rows, and the usable rows `lag` further along an axis of `usable`."""
    length, stride = usable.shape[axis], usable.shape[1] if axis == 0 else 1
    rows = sample(np.flatnonzero(usable), 8192)
    rows = rows[rows // stride % length + lag < length]
    rows = sample(rows[usable.ravel()[rows + lag * stride]])
    return rows, rows + lag * stride


def _clear_winner(scores: list[float], margin: float) -> int | None:
    return int(scores[1] > scores[0]) if abs(scores[1] - scores[0]) > margin else None


def _share(is_true: np.ndarray) -> float:
    return np.count_nonzero(is_true) / max(len(is_true), 1)


def _axis_by_chains(steps: Steps, usable: np.ndarray) -> int | None:
    before, after = steps.arrays["observations"], steps.arrays["next_observations"]
    shares = []
    for axis in (0, 1):
        rows, others = _pairs(usable, axis)
        moves = (after[rows] != before[rows]).any(axis=1)
        shares.append(_share(np.isclose(after[rows], before[others], 1e-6, 0).all(axis=1)[moves]))
    return _clear_winner(shares, 0.25)


def _axis_by_counters(steps: Steps, usable: np.ndarray) -> int | None:
    """Along time a step number rises and an episode id stays."""
    for role, holds in (("step", np.less), ("episode", np.equal)):
        if role in steps.arrays:
            values = steps.arrays[role]
            pairs = (_pairs(usable, axis) for axis in (0, 1))
            shares = [_share(holds(values[rows], values[others])) for rows, others in pairs]
            # Environments that run in step may share their episode numbers throughout.
            if max(shares) > 0.75 and min(shares) < (0.6 if role == "step" else 0.1):
                return int(np.argmax(shares))
    return None


def _axis_by_motion(steps: Steps, usable: np.ndarray) -> int | None:
    """Along time an action explains the next observation, and near rows are more alike than far."""
    ruler = Ruler.of(steps.arrays["observations"], np.flatnonzero(usable))
    pairs = [_pairs(usable, axis) for axis in (0, 1)]
    if not ruler.far or min(len(rows) for rows, _ in pairs) < 4:
        return None
    axis = _clear_winner([fit_dynamics(steps, ruler, *pair).gain for pair in pairs], 0.5)
    if axis is not None:
        return axis
    near = [float(ruler.between(*pair).mean()) for pair in pairs]
    drifts = []
    for axis in (0, 1):
        rows, others = _pairs(usable, axis, min(usable.shape[axis] // 2 + 1, 5))
        drifts.append(len(rows) > 0 and ruler.between(rows, others).mean() > 1.3 * near[axis])
    # A few environments may drift along their axis by chance, and many may start in a row.
    nearest = int(np.argmin(near))
    if near[nearest] < 0.5 * near[1 - nearest] and (drifts[nearest] or not any(drifts)):
        return nearest
    longest = int(np.argmax(usable.shape))
    return longest if drifts[longest] and not drifts[1 - longest] else None


def _time_axis(steps: Steps, grid: Grid, usable: np.ndarray, is_buffer: bool) -> int | None:
    if grid.spare_axis is not None:
        return grid.spare_axis
    if grid.shape[0] == 1:
        return 1
    if not usable.any():
        return 0
    if "next_observations" in steps.arrays:
        axis = _axis_by_chains(steps, usable)
        return 0 if axis is None and is_buffer else axis
    for find in (_axis_by_counters, _axis_by_motion):
        if (axis := find(steps, usable)) is not None:
            return axis
    if is_buffer:
        return 0
    raise CdsError(
        f"{steps.names['actions']!r} is stacked as {list(grid.shape)}, and neither the "
        "observations nor a counter show which axis is time and which holds episodes or "
        f"environments. {_FLATTEN}, or add a step column or next observations."
    )


def unstack(steps: Steps, grid: Grid, usable: np.ndarray, is_buffer: bool) -> int:
    """Puts each environment's or episode's steps together, and returns how many each has.

    Args:
        steps: In the file's order.
        grid: The file's leading axes.
        usable: False on rows that may be padding, [steps].
        is_buffer: Whether the file has a write position, which counts along the first axis.
    """
    axis = _time_axis(steps, grid, usable.reshape(grid.shape), is_buffer)
    if axis is None:  # A batch of sampled transitions, each complete in itself.
        steps.notes.append(f"The leading axes {list(grid.shape)} were merged. Neither is time.")
        return len(steps)
    if axis == 0:
        steps.reorder(np.arange(len(steps)).reshape(grid.shape).T.ravel())
    length = grid.shape[axis]
    steps.cut_after(np.arange(length - 1, len(steps), length))
    steps.is_stacked = True
    meaning = ["steps", "environments"] if axis == 0 else ["environments or episodes", "steps"]
    steps.notes.append(f"Read the leading axes {list(grid.shape)} as [{', '.join(meaning)}].")
    return length
