"""A log's steps in memory, which remember their place in the file while they are rearranged."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cds_jax.data.episodes import blocks, compact
from cds_jax.data.readers.log import Locate
from cds_jax.errors import CdsError

# The flags that are set on an episode's last step, and all flags.
END_FLAGS = ("terminals", "timeouts", "dones", "ends")
FLAGS = (*END_FLAGS, "starts", "masks", "valids", "written")
_FAULTS = {"nan": "empty or NaN", "": "empty", "inf": "infinite or too large for float32"}


def changes(values: np.ndarray) -> np.ndarray:
    """True on the last row of each run of one value."""
    return np.append(values[1:] != values[:-1], True)


def empty_rows(values: np.ndarray) -> np.ndarray:
    """True where a row of [steps, size] holds nothing but NaN."""
    empty = np.isnan(values[:, 0])
    empty[empty] = np.isnan(values[empty]).all(axis=1)
    return empty


@dataclasses.dataclass
class Steps:
    """Every logged step, in arrays that belong to the reader and that it may overwrite.

    Attributes:
        arrays: By our names. Vectors are float32 [steps, size]; the others are [steps].
        infos: The further columns that the user asked for.
        labels: The file's name for each value in a row of `arrays`.
        offered: The names of all the file's columns.
        cuts: True where the following row is not the next step, whatever the flags say: at the
            end of a file, of an environment's rows or of a ring buffer, and before padding.
        locate: Says where a row of the source stands in the file.
        notes: What has been left out or assumed so far.
        fields: The fields of `Dataset` that name the columns and say which are choices.
        source_length: The number of rows in the source.
        is_episodic: Whether the format stores each episode apart.
        is_stacked: Whether the source had an axis of environments or episodes.
        source_rows: The source's row for each step, once steps have been moved or left out.
    """

    arrays: dict[str, np.ndarray]
    infos: dict[str, np.ndarray]
    labels: dict[str, tuple[str, ...]]
    offered: frozenset[str]
    cuts: np.ndarray
    locate: Locate
    notes: list[str]
    fields: dict[str, Any]
    source_length: int
    is_episodic: bool
    is_stacked: bool = False
    source_rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.cuts)

    @property
    def is_delimited(self) -> bool:
        """Whether something other than the flags of terminals and timeouts marks each episode."""
        return self.is_episodic or not self.arrays.keys().isdisjoint(["episode", "starts", "ends"])

    def name(self, role: str) -> str:
        """The file's name for a column of single values, in quotes."""
        return repr(self.labels[role][0])

    def flag(self, role: str) -> np.ndarray:
        """A column of flags, all false if the log has none."""
        return self.arrays[role] == 1 if role in self.arrays else np.zeros(len(self), bool)

    def flagged(self) -> np.ndarray:
        """True where any flag says that the episode stops."""
        return np.logical_or.reduce([self.flag(role) for role in END_FLAGS])

    def id_ends(self) -> np.ndarray:
        """True before a new episode id, and at each cut."""
        return self.cuts | ("episode" in self.arrays and changes(self.arrays["episode"]))

    def stretches(self) -> np.ndarray:
        """The number of cuts before each row."""
        return np.cumsum(self.cuts) - self.cuts

    def origins(self) -> np.ndarray:
        """The source's row for each step."""
        if self.source_rows is not None:
            return self.source_rows
        return np.arange(len(self), dtype=np.int32 if len(self) < 2**31 else np.int64)

    def place(self, row: int | np.integer) -> str:
        """Where a step stands in the file, for messages."""
        return self.locate(int(row if self.source_rows is None else self.source_rows[row]))

    def count(self, rows: np.ndarray) -> str:
        """How many rows a mask has, and where they start."""
        return f"{np.count_nonzero(rows):,}, the first in {self.place(np.argmax(rows))}"

    def _rearrange(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        self.source_rows = change(self.origins())
        # One column at a time, so that at most one is held twice.
        for columns in (self.arrays, self.infos):
            for name in columns:
                columns[name] = change(columns[name])

    def regroup(self, groups: np.ndarray, *keys: np.ndarray) -> None:
        """Sorts the rows by `groups` and then by `keys`. The cuts are then between the groups."""
        order = np.lexsort((*keys[::-1], groups))
        self._rearrange(lambda column: column[order])
        self.cuts = changes(groups[order])

    def leave_out(self, rows: np.ndarray, why: str, cut: bool = True) -> None:
        """Drops the rows of a mask, which hold no step. If `cut`, no transition spans them."""
        if rows.all():
            raise CdsError(f"it holds nothing but rows {why}.")
        if rows.any():
            self.notes.append(f"Left out rows {why}: {self.count(rows)}.")
            # A view of a mostly empty buffer would keep all of it in memory.
            is_few = rows.mean() > 0.5
            self._rearrange(lambda column: column[~rows] if is_few else compact(column, ~rows))
            self.cuts = changes(self.stretches()[~rows]) | np.append(rows[1:] & cut, True)[~rows]

    def require_values(self, roles: Iterable[str], rows: np.ndarray) -> None:
        """Refuses a missing or unusable value in the rows of a mask."""
        for role in (role for role in roles if role in self.arrays):
            column = self.arrays[role].reshape(len(self), -1)
            for block in blocks(len(self)) if column.dtype.kind != "b" else ():
                values, wanted = column[block], "0 or 1" if role in FLAGS else "a value"
                valid = np.isfinite(values) if values.dtype.kind in "iuf" else values != ""
                valid = (values == 0) | (values == 1) if role in FLAGS else valid
                if not valid.all() and len(faults := np.argwhere(~valid & rows[block, None])):
                    row, entry = faults[0]
                    found = _FAULTS.get(str(values[row, entry]).lstrip("-"), values[row, entry])
                    name, place = self.labels[role][entry], self.place(block.start + row)
                    raise CdsError(
                        f"{name!r} is {found} in {place}, where {wanted} is needed. Mend that "
                        "value or remove its episode."
                    )
