"""Works out from a log which columns are choices, angles or targets for what is observed."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cds_jax.config.settings import setting
from cds_jax.data.coding import Coding, Column
from cds_jax.data.dataset import Dataset
from cds_jax.data.sampler import Table
from cds_jax.errors import CdsError, listing

MOST_LEVELS, MOST_INTEGER_LEVELS, MOST_STATED_LEVELS = 8, 32, 1_024
ROWS_PER_UNKNOWN, MOST_FITTED_ROWS, MOST_FITTED_COLUMNS = 20, 50_000, 1_024
# The first value and the period of the turns in which angles are usually logged.
TURNS = [(-math.pi, math.tau), (0.0, math.tau), (-180.0, 360.0), (0.0, 360.0)]
LARGEST_RESIDUAL = 0.1  # Of an action's variance, if it is to be learned relative to a fit.
FASTEST_TARGET = 0.2  # That fit's change in a step, in standard deviations of the action.
WIDEST_ARC = 0.75  # Of a turn. An angle that covers more has no side on which it can be cut.


@dataclasses.dataclass(frozen=True)
class ActionSettings:
    infer: bool = setting(
        True, "Takes columns for choices or angles by their values, where the log does not say."
    )
    relative: bool = setting(
        True,
        "Learns an action that follows the observation closely as its offset from a linear fit.",
    )


def wrapping_period(values: np.ndarray, changes: np.ndarray) -> float:
    """The period if a column's steps jump between the ends of a usual turn, and otherwise 0."""
    low, high = float(values.min()), float(values.max())
    for start, period in TURNS:
        gaps = low - start, start + period - high
        if all(-1e-3 * period < gap < 0.02 * period for gap in gaps):
            steps = np.abs(changes) / period
            jumps, strides = np.sum(steps > 0.75), np.sum((steps > 0.25) & (steps <= 0.75))
            # A column that rests at both ends is held within limits, and does not wrap.
            rests = max(gaps) < 1e-3 * period and min(np.mean(values == x) for x in (low, high))
            return period if strides < jumps / 2 and rests < 0.01 else 0.0
    return 0.0


def _levels(values: np.ndarray, is_integer: bool) -> np.ndarray:
    """The values of a column that keeps returning to a few, or else none."""
    most = (
        MOST_INTEGER_LEVELS if is_integer and np.ptp(values) < MOST_INTEGER_LEVELS else MOST_LEVELS
    )
    if len(np.unique(values[:1_000])) > most:
        return values[:0]
    levels = np.unique(values)
    return levels if 1 < len(levels) <= min(most, len(values) / ROWS_PER_UNKNOWN) else values[:0]


def _column(table: Table, index: int, kinds: Dataset, is_stated: bool, infer: bool) -> Column:
    values, goes_on = table.actions[:, index], ~table.episode_ends[:-1]
    name, period = kinds.column_name("actions", index), kinds.action_angles.get(index, 0.0)
    low, high = float(values.min()), float(values.max())
    is_integer = index in kinds.integer_actions or (is_stated and not (values % 1).any())
    column = Column(name, low, high, is_integer=is_integer and (infer or is_stated))
    levels = np.unique(values) if is_stated else _levels(values, is_integer)
    if len(levels) > MOST_STATED_LEVELS:
        raise CdsError(
            f"{name} is to be a choice, but it takes {len(levels):,} values, and a choice has at "
            f"most {MOST_STATED_LEVELS:,}. If it is an amount, leave it out of `discrete`."
        )
    if is_stated or (infer and not period and len(levels)):
        labels, is_stated = kinds.action_labels.get(index, ()), is_stated or is_integer
        logged = tuple((levels + 0).tolist())  # Never -0.
        return dataclasses.replace(column, levels=logged, labels=labels, is_stated=is_stated)
    changes = np.diff(values)[goes_on | ~goes_on.any()]
    if period := period or (wrapping_period(values, changes) if infer else 0.0):
        start = -period / 2 if low < 0 else 0.0
        return dataclasses.replace(column, low=start, high=start + period, period=period)
    return column


def _arc(angles: np.ndarray, period: float) -> tuple[float, float]:
    """The middle and the length of the shortest arc that holds all the angles."""
    ordered = np.sort(angles % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    return float(ordered[gaps.argmax()] + (gaps.max() + period) / 2), float(period - gaps.max())


def _cut(column: Column, values: np.ndarray, sensors: dict[int, np.ndarray], size: int) -> Column:
    """Cuts an angle opposite its logged directions, measured from any sensor that it follows."""

    def spread(angles: np.ndarray) -> float:
        return float(1 - abs(np.exp(angles * math.tau * 1j / column.period).mean()))

    nearest = min(sensors, key=lambda j: spread(values - sensors[j]), default=None)
    if nearest is not None and spread(values - sensors[nearest]) < LARGEST_RESIDUAL * spread(
        values
    ):
        values = values - sensors[nearest]
        column = dataclasses.replace(column, slopes=tuple(np.eye(1, size, nearest)[0].tolist()))
    middle, length = _arc(values, column.period)
    return dataclasses.replace(
        column, offset=middle, is_circular=length > WIDEST_ARC * column.period
    )


def _linear_fit(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The slopes of a ridge regression. `states` are centred."""
    std = states.std(axis=0)
    gain = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    x = states * gain
    ridge = 1e-4 * len(x) * np.eye(x.shape[1])
    return gain[:, None] * np.linalg.solve(x.T @ x + ridge, x.T @ (actions - actions.mean(axis=0)))


def _is_explained(
    actions: np.ndarray, residuals: np.ndarray, bounds: np.ndarray, apart: bool
) -> np.ndarray:
    """For each column, whether the fit explains it within the tasks, and not only between them."""
    spans = [slice(a, b) for a, b in itertools.pairwise([*bounds, len(actions)]) if b > a]
    before, after = (np.array([x[own].var(axis=0) for own in spans]) for x in (actions, residuals))
    explained = after.sum(axis=0) < LARGEST_RESIDUAL * before.sum(axis=0)
    return explained & ((after < before).all(axis=0) | (not apart))


def infer_coding(
    table: Table,
    kinds: Dataset,
    settings: ActionSettings,
    stated: Sequence[int] = (),
    ignored: Sequence[int] = (),
    apart: bool = False,
) -> Coding | None:
    """How to take the columns of a table in the user's units. None if all are plain amounts.

    Args:
        table: The transitions to train on.
        kinds: Any of the aligned datasets, for what they state of the columns.
        settings: What may be inferred.
        stated: Further action columns that are choices, as an environment says.
        ignored: The observation columns that networks do not see.
        apart: Whether each task has units of its own.
    """
    stated, size = [*stated, *kinds.discrete_actions], table.sizes[0]
    columns = [_column(table, i, kinds, i in stated, settings.infer) for i in range(table.sizes[1])]
    periods = np.array([kinds.observation_angles.get(i, 0.0) for i in range(size)])
    if settings.infer:
        ends = zip(table.observations.min(axis=0), table.observations.max(axis=0), strict=True)
        for i in (i for i, (low, high) in enumerate(ends) if high - low > 6 and not periods[i]):
            values = table.observations[:, i]
            periods[i] = wrapping_period(values, table.next_observations[:, i] - values)
    periods[list(ignored)] = 0

    stride = 1 + len(table.actions) // MOST_FITTED_ROWS
    origin = table.observations[::stride].mean(axis=0, dtype=float).astype(np.float32)
    seen = ~np.isin(np.arange(size), ignored) & settings.relative
    for i, column in enumerate(columns):
        if column.period:
            alike = np.flatnonzero(seen & np.isclose(periods, column.period, rtol=1e-3))
            sensors = {int(j): table.observations[:, j] - origin[j] for j in alike}
            columns[i] = _cut(column, table.actions[:, i], sensors, size)

    used = np.flatnonzero(seen & (periods == 0))
    actions = table.actions[::stride].astype(float)
    if 0 < len(used) <= min(len(actions) / ROWS_PER_UNKNOWN - 1, MOST_FITTED_COLUMNS):
        states = table.observations[::stride, used].astype(float) - origin[used]
        slopes = np.zeros((size, len(columns)))
        slopes[used] = _linear_fit(states, actions)
        residuals, bounds = actions - states @ slopes[used], -(-table.bounds // stride)
        steps = table.next_observations[::stride] - table.observations[::stride]
        is_slow = (steps @ slopes).std(axis=0) < FASTEST_TARGET * actions.std(axis=0)
        for i in np.flatnonzero(
            is_slow & _is_explained(actions, residuals, bounds, apart)
        ).tolist():
            if not columns[i].is_coded:
                own, offset = tuple(slopes[:, i].tolist()), float(residuals[:, i].mean())
                columns[i] = dataclasses.replace(columns[i], slopes=own, offset=offset)
    if not (periods.any() or any(column.is_coded or column.is_integer for column in columns)):
        return None
    return Coding(tuple(columns), tuple(origin.tolist()), tuple(periods.tolist()))


def extend_coding(coding: Coding, table: Table) -> Coding:
    """That of inherited networks, with limits that take in the table's actions."""
    columns = []
    for column, values in zip(coding.columns, table.actions.T, strict=True):
        if column.levels and len(new := np.setdiff1d(values, np.array(column.levels, "f4"))):
            raise CdsError(
                f"{column.name} is a choice in the run to start from, and was never {new[0]:g} "
                "there. Its networks have no output for that, so leave out start_from."
            )
        if not column.period:
            low, high = min(column.low, float(values.min())), max(column.high, float(values.max()))
            is_integer = column.is_integer and not (values % 1).any()
            column = dataclasses.replace(column, low=low, high=high, is_integer=is_integer)
        columns.append(column)
    return dataclasses.replace(coding, columns=tuple(columns))


def describe_coding(coding: Coding | None, kinds: Dataset, gains: np.ndarray) -> Iterator[str]:
    """A sentence for each column that is no plain amount. `gains` standardise the observations."""
    if coding is None:
        return
    for column in coding.columns:
        sensor = ""
        if column.slopes:
            strongest = int(np.abs(column.slopes / np.where(gains > 0, gains, np.inf)).argmax())
            sensor = kinds.column_name("observations", strongest)
        if column.levels:
            shown = [column.labels[int(x)] if column.labels else f"{x:g}" for x in column.levels]
            yield f"{column.name} is taken as a choice among {listing(shown)}."
        elif column.period:
            relative = f", relative to {sensor}" * bool(sensor)
            yield f"{column.name} is taken as an angle that wraps at {column.period:g}{relative}."
        elif sensor:
            yield f"{column.name} is learned as an offset from a linear fit, mostly on {sensor}."
    for i, period in enumerate(coding.observation_periods):
        if period:
            name = kinds.column_name("observations", i)
            yield f"{name} is taken as an angle that wraps at {period:g}."
