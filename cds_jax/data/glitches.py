"""Finds glitches: values such as -9999, which a logger writes when it has nothing true to say.

A candidate lies beyond a wide gap from all other values of its column, which a heavy tail does
not. It is a real event, and no glitch, if the rest of the log explains it: it ends episodes, it
recurs in one region of the states, or its size varies as a measurement's does.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.errors import listing

# A gap is how many times further from the median a value lies than all others. Beyond the first
# of these a value is named, and beyond the second it is a glitch. Actions are scaled by their
# extremes, so less spoils them. Rewards are often rare and large on purpose.
GAPS = {
    "observations": (50.0, 50.0),
    "next_observations": (50.0, 50.0),
    "actions": (10.0, 50.0),
    "rewards": (50.0, 200.0),
}
VARIED_GAP = 1e3  # Beyond this, lone values are named even if their sizes vary.
SENTINEL_GAP = 5.0  # Enough for a number that loggers are known to use for "no value".
ABSURD_GAP = 1e8  # Nothing explains this: float32 could not hold the other values beside it.
RARE_SHARE = 0.02  # Only a sentinel can be more common than this.
REST_SHARE = 1e-2  # Of its widest jitter, within which a column at rest stays half the time.
FEWEST_ROWS, SAMPLE_ROWS = 20, 4_096

_NINES = [10.0**digits - step for digits in range(3, 10) for step in (1, 0.1, 0.01)]
_LIMITS = [2.0**bits - step for bits in (15, 16, 31, 32, 63, 64) for step in (0, 1)]
SENTINELS = np.array([*_NINES, *_LIMITS, 65_504, 1e20, 1e30, np.finfo(np.float32).max], "f4")


@dataclasses.dataclass(frozen=True)
class Outliers:
    """Unexplained values in one column.

    Attributes:
        column: Which one, in words.
        rows: The transitions that hold them.
        value: The first of them.
        usual: The lowest and highest of the column's other values.
        is_glitch: False if they are too mild to rule out a real event.
    """

    column: str
    rows: np.ndarray
    value: float
    usual: tuple[float, float]
    is_glitch: bool

    def describe(self, dataset: Dataset) -> str:
        shown = listing(dataset.rows_in_source(self.rows).astype(str).tolist(), 10)
        return (
            f"{self.column} is {self.value:g} in row{'s' * (len(self.rows) > 1)} {shown}, "
            f"and otherwise lies from {self.usual[0]:.4g} to {self.usual[1]:.4g}"
        )


def is_sentinel(values: np.ndarray) -> np.ndarray:
    return np.isin(np.abs(values), SENTINELS)


def _suspect_columns(array: np.ndarray) -> np.ndarray:
    """Those of [rows, size] that could hold a gap, judged cheaply from a sample's quartiles."""
    sample = array[:: max(1, len(array) // SAMPLE_ROWS)].astype(np.float64)
    centre = np.median(sample, axis=0)
    farthest = np.maximum(array.max(axis=0) - centre, centre - array.min(axis=0))
    return np.flatnonzero(farthest > SENTINEL_GAP * np.median(np.abs(sample - centre), axis=0))


def _beyond_gaps(values: np.ndarray) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    """Groups of rows on one side of the median and beyond a gap, the nearest group first.

    With each come the width of its gap as a ratio, and which rows lie before the gap. The ratio
    is 0 if those all hold one value.
    """
    offsets = values.astype(np.float64) - np.quantile(values, 0.5, method="lower")
    distances = np.abs(offsets)
    outer = np.sort(distances)[len(values) // 2 :]
    gaps = np.flatnonzero(outer[1:] > SENTINEL_GAP * outer[:-1])
    for inner, limit in zip(outer[gaps], [*outer[gaps[1:]], np.inf], strict=False):
        between = (distances > inner) & (distances <= limit)
        for side in (offsets < 0, offsets > 0):
            if len(rows := np.flatnonzero(between & side)):
                yield rows, distances[rows].min() / inner if inner else 0.0, distances <= inner


def _recur_in_one_region(rows: np.ndarray, context: list[np.ndarray]) -> bool:
    """Whether separate events leave more of some column's range empty than chance would."""
    events = rows[np.diff(rows, prepend=-2) > 1]
    count, emptiest = len(events), 0.0
    if count < 2:
        return False
    for column in context:
        sample, at = np.sort(column[:: max(1, len(column) // SAMPLE_ROWS)]), np.sort(column[events])
        below, through = (np.searchsorted(sample, at, side) for side in ("left", "right"))
        stretches = np.append(below[1:], below[0] + len(sample)) - through
        emptiest = max(emptiest, stretches.max() / len(sample))
    return len(context) * count * (1 - emptiest) ** (count - 1) < 0.01


def _stirs_from_rest(array: np.ndarray, index: int, rows: np.ndarray) -> bool:
    """Whether a column that mostly stands still moves no further than other columns often do.

    The jitter of an object at rest says nothing of how far it can move.
    """
    sample = array[:: max(1, len(array) // SAMPLE_ROWS)].astype(np.float64)
    centre = np.median(sample, axis=0)
    distances = np.abs(sample - centre)
    move = np.abs(array[rows, index] - centre[index])
    jitter = distances[distances[:, index] < move.min(), index]
    at_rest = np.median(distances[:, index]) <= REST_SHARE * jitter.max(initial=0)
    return bool(at_rest and move.max() <= SENTINEL_GAP * np.quantile(distances, 0.9, axis=0).max())


def _is_explained(dataset: Dataset, field: str, index: int, rows: np.ndarray) -> bool:
    is_outcome = field in ("rewards", "next_observations")
    if is_outcome and dataset.terminals[rows].mean() > 0.5 > dataset.terminals.mean():
        return True
    if field != "rewards" and is_sentinel(_columns(dataset, field)[rows, index]).all():
        return False  # A range finder may report 9999 always in the same place.
    if "observations" in field and _stirs_from_rest(_columns(dataset, field), index, rows):
        return True
    ends = dataset.episode_ends
    if field == "rewards" and len(rows) > 1 and ends[rows].all() and ends.mean() < 0.5:
        return True
    sensor = index if "observations" in field else None
    context = [
        array[:, i]
        for array in (dataset.observations, dataset.next_observations)
        for i in range(array.shape[1])
        if i != sensor
    ]
    return _recur_in_one_region(rows, context)


def _columns(dataset: Dataset, field: str) -> np.ndarray:
    return getattr(dataset, field).reshape(len(dataset), -1)


def _outliers_of_column(dataset: Dataset, field: str, index: int) -> Iterator[Outliers]:
    values, (named_gap, glitch_gap) = _columns(dataset, field)[:, index], GAPS[field]
    usual, widest = None, 0.0
    for rows, gap, inside in _beyond_gaps(values):
        gap = max(gap, widest)  # Whatever lies beyond a glitch is as far from the usual values.
        are_sentinels = is_sentinel(values[rows]).all() and (gap > 0 or field != "rewards")
        is_rare = len(rows) <= max(1, RARE_SHARE * len(values))
        if not (are_sentinels or (is_rare and gap >= named_gap)):
            continue
        is_glitch = bool(are_sentinels or gap >= glitch_gap)
        if min(gap, np.abs(values[rows]).min()) < ABSURD_GAP:
            if _is_explained(dataset, field, index, rows):
                continue
            if not are_sentinels and len(np.unique(values[rows])) > 2:
                is_glitch, are_lone = False, (np.diff(rows) > 1).all()
                if field != "actions" and not (are_lone and gap >= VARIED_GAP):
                    continue
        usual = usual or (float(values[inside].min()), float(values[inside].max()))
        widest = gap if is_glitch else widest
        yield Outliers(dataset.column_name(field, index), rows, values[rows[0]], usual, is_glitch)


def find_outliers(dataset: Dataset, rewards: bool = True) -> list[Outliers]:
    """The unexplained values among observations, actions and, unless told not to, rewards."""
    if len(dataset) < FEWEST_ROWS:
        return []
    fields = [f for f in GAPS if f != "rewards" or (rewards and dataset.rewards is not None)]
    return [
        outliers
        for field in fields
        for index in _suspect_columns(_columns(dataset, field))
        if not (field == "actions" and index in dataset.action_labels)  # A label has no size.
        for outliers in _outliers_of_column(dataset, field, index)
    ]
