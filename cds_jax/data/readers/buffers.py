"""What a replay buffer says about itself: how far it is filled, and where it wraps round."""

import dataclasses

import numpy as np

from cds_jax.data.readers.log import Columns, reading
from cds_jax.data.readers.motion import Ruler, sample
from cds_jax.data.readers.rows import Steps
from cds_jax.data.readers.words import plain

_SPELLINGS = {
    "position": "pos ptr position pointer cursor index idx insertindex insertionidx writeindex top",
    "size": "size currentsize cursize numstored",
    "full": "full isfull",
}
_LENGTHS = ("lengths", "length", "lens", "seqlens", "episodelengths", "eplengths", "eplens")


@dataclasses.dataclass(frozen=True)
class Counts:
    """A buffer's own bookkeeping.

    Attributes:
        values: The write `position`, the `size` and whether it is `full`, where the file has them.
        names: The file's name for each.
        lengths: Lists that may give the length of each padded episode, by name.
        last_rows: The newest and the last row of each of Tianshou's sub-buffers.
    """

    values: dict[str, int]
    names: dict[str, str]
    lengths: dict[str, np.ndarray]
    last_rows: np.ndarray

    @property
    def is_ring(self) -> bool:
        return "position" in self.values and len(self.values) > 1

    def describe(self) -> str:
        return " and ".join(f"{self.names[key]!r} is {self.values[key]:,}" for key in self.values)


def read_counts(columns: Columns, grid_shape: tuple[int, ...]) -> Counts:
    values, names, lengths, last_rows = {}, {}, {}, []
    for name, column in columns.items():
        if column.dtype.kind not in "biuf" or len(column.shape) > 1:
            continue
        size = column.shape[0] if column.shape else 1
        with reading(repr(name)):
            if plain(name) in _LENGTHS and column.shape and size in grid_shape:
                lengths[name] = column.read()
            elif name in ("_offset", "last_index") and "_offset" in columns and size < 2**16:
                last_rows += list(column.read().astype(int).ravel() - (name == "_offset"))
            elif size == 1:
                for key, spellings in _SPELLINGS.items():
                    if plain(name) in spellings.split() and key not in values:
                        value = float(column.read().item())
                        if value.is_integer() and value >= 0:
                            values[key], names[key] = int(value), name
    if last_rows:  # The sub-buffers do the counting, and these counts are not kept up.
        values = {}
    return Counts(values, names, lengths, np.array(last_rows, int))


def _is_unlike_the_rest(steps: Steps, beyond: np.ndarray, blank: np.ndarray) -> bool:
    """Whether the rows past a count are blank, or jump about as junk does."""
    if 2 * np.count_nonzero(blank & beyond) > np.count_nonzero(beyond):
        return True
    usable = ~(blank | np.roll(blank, -1) | steps.boundaries())
    before, after = (sample(np.flatnonzero(usable & side)) for side in (~beyond, beyond))
    if min(len(before), len(after)) < 8:
        return False
    ruler = Ruler.of(steps.arrays["observations"], before)
    usual, later = (np.median(ruler.between(rows, rows + 1)) for rows in (before, after))
    return bool(later > 5 * usual > 0)


def past_the_count(steps: Steps, counts: Counts, length: int, blank: np.ndarray) -> np.ndarray:
    """The rows that the counts say were never written, if each environment has `length` rows."""
    values = counts.values
    nothing = np.zeros(len(steps), bool)
    for name, lengths in counts.lengths.items():
        if len(lengths) * length == len(steps) and 0 < lengths.min() < length >= lengths.max():
            beyond = (np.arange(length) >= lengths[:, None]).ravel()
            steps.notes.append(
                f"Left out {np.count_nonzero(beyond):,} rows of padding, past the lengths in "
                f"{name!r}."
            )
            return beyond

    # 'size' may also be the capacity, with the write position as the only count.
    filled = min(values.get("size", length), length)
    is_certain = filled == values.get("position") or values.get("full") == 0
    if filled == length:
        filled = values.get("position", length)
    if values.get("full") or not 0 < filled < length:
        return nothing
    beyond = np.tile(np.arange(length) >= filled, len(steps) // length)
    if is_certain or _is_unlike_the_rest(steps, beyond, blank):
        steps.notes.append(
            f"Left out {np.count_nonzero(beyond):,} rows that were never written: "
            f"{counts.describe()}."
        )
        return beyond
    if plain(counts.names.get("size", "")) == "size" and values["size"] < length:
        steps.notes.append(
            f"{counts.describe()}, but the later rows look written and were kept. If it counts "
            "a buffer's written rows, cut the arrays to that length."
        )
    return nothing


def unwrap(steps: Steps, counts: Counts, length: int) -> None:
    """Starts a full ring buffer from its oldest row, so that the newest has no successor."""
    if len(rows := counts.last_rows):
        steps.cut_after(rows[(rows >= 0) & (rows < len(steps))])
    values = counts.values
    is_full = values.get("full", values.get("size") == length)
    if not (counts.is_ring and is_full and 0 < values["position"] < length):
        return
    seam = f"It is a ring buffer that has wrapped round: {counts.describe()}."
    if "next_observations" in steps.arrays and not steps.is_stacked:
        steps.cut_after(np.array([values["position"] - 1]))
        steps.notes.append(f"{seam} An episode ends at that seam.")
        return
    rows = np.arange(len(steps)).reshape(-1, length)
    steps.reorder(np.roll(rows, -values["position"], axis=1).ravel())
    steps.cut_after(rows[:, -1])
    steps.notes.append(f"{seam} It was read from its oldest row on.")
    if "next_observations" not in steps.arrays and length > 3:
        _cut_overwritten_start(steps, rows[:, 0], rows[:, -1])


def _cut_overwritten_start(steps: Steps, oldest: np.ndarray, newest: np.ndarray) -> None:
    """A buffer that saves memory writes the newest step's outcome over the oldest observation."""
    observations = steps.arrays["observations"]
    if not np.isfinite(observations[np.r_[oldest, oldest + 1, newest]]).all():
        return
    rows = sample(np.arange(len(steps)))
    ruler = Ruler.of(observations, np.r_[oldest, rows[np.isfinite(observations[rows]).all(axis=1)]])
    if ruler.between(oldest, oldest + 1).mean() > 2 * ruler.between(newest, oldest).mean():
        steps.cut_after(oldest)
