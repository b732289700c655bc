"""What a replay buffer says about itself: how far it is filled, and where it wraps round."""

import dataclasses

import numpy as np

from cds_jax.data.readers.log import Columns, reading
from cds_jax.data.readers.rows import Steps
from cds_jax.data.readers.words import plain

_SPELLINGS = {
    "position": "pos ptr position pointer cursor index idx insertindex insertionidx writeindex top",
    "size": "size currentsize cursize numstored",
    "full": "full isfull",
    "optimize_memory_usage": "optimizememoryusage",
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
        return "position" in self.values and not self.values.keys().isdisjoint(["size", "full"])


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


def apply_counts(steps: Steps, counts: Counts) -> None:
    """Leaves out the rows past a count, and starts a full ring buffer from its oldest row."""
    length, values = int(np.argmax(steps.cuts)) + 1, counts.values
    stated = " and ".join(f"{counts.names[key]!r} is {values[key]:,}" for key in values)
    steps.cuts[counts.last_rows[(counts.last_rows >= 0) & (counts.last_rows < len(steps))]] = True
    for name, lengths in counts.lengths.items():
        if len(lengths) * length == len(steps) and lengths.min() >= 0 and lengths.max() <= length:
            beyond = (np.arange(length) >= lengths[:, None]).ravel()
            return steps.leave_out(beyond, f"of padding, past the lengths in {name!r}")
    # 'size' may also be the capacity, with the write position as the only count.
    size, position = min(values.get("size", length), length), values.get("position", length)
    if not 0 < (filled := position if size == length else size) < length:
        return None
    places = np.arange(len(steps)) % length
    is_blank = not np.nan_to_num(steps.arrays["observations"][places >= filled]).any()
    if not values.get("full") and (is_blank or size == position or "full" in values):
        steps.leave_out(places >= filled, f"that were never written, as {stated}")
    elif not (counts.is_ring and (values.get("full") or size == length)):
        steps.notes.append(
            f"{stated}, but the later rows hold values and were kept. If that counts a buffer's "
            "written rows, add 'full': False to the log, or cut its arrays."
        )
    elif "next_observations" in steps.arrays and not steps.is_stacked:
        steps.cuts[position - 1] = True
        steps.notes.append(f"It is a full ring buffer: {stated}. An episode ends at that seam.")
    else:
        steps.regroup(steps.stretches(), (places - position) % length)
        # A buffer that saves memory writes the newest outcome over the oldest observation.
        steps.cuts[::length] |= bool(values.get("optimize_memory_usage"))
        steps.notes.append(f"It is a full ring buffer: {stated}. It was read from its oldest row.")
    return None
