"""A log's steps in memory, which remember their place in the file while they are rearranged."""

import dataclasses
from collections.abc import Callable

import numpy as np

from cds_jax.data.dataset import Layout
from cds_jax.data.episodes import compact

# The flags that are set on an episode's last step.
END_FLAGS = ("terminals", "timeouts", "dones", "ends")


@dataclasses.dataclass(frozen=True)
class Excerpt:
    """Some rows of a vector as the source holds them, before rounding to float32.

    Attributes:
        rows: Their places in the source, ascending.
        values: float64, [rows, size].
        labels: The file's name for each of the vector's columns.
    """

    rows: np.ndarray
    values: np.ndarray
    labels: list[str]


@dataclasses.dataclass
class Steps:
    """Every logged step, in arrays that belong to the reader and that it may overwrite.

    Attributes:
        arrays: By our names. Vectors are float32 [steps, size]; the others are [steps].
        infos: The further columns that the user asked for.
        part_ends: True on the last step of each episode, if the format stores episodes apart.
        names: The file's name for each of `arrays`.
        offered: The names of all the file's columns.
        locate: Says where a row of the source stands in the file.
        layout: How dict observations were flattened.
        notes: What has been repaired or assumed so far.
        action_names: As in `Dataset`.
        observation_shape: As in `Dataset`.
        excerpts: For each vector that the source holds more precisely than float32.
        source_rows: The source's row for each step, once steps have been moved or left out.
        cuts: True where the following row is not the next step, whatever the flags say: at the
            end of an environment's rows, at a ring buffer's seam and before unwritten rows.
        is_stacked: Whether the source had an axis of environments or episodes.
        kinds: The fields of `Dataset` that name the columns and say which are choices.
    """

    arrays: dict[str, np.ndarray]
    infos: dict[str, np.ndarray]
    part_ends: np.ndarray | None
    names: dict[str, str]
    offered: list[str]
    locate: Callable[[int], str]
    layout: Layout
    notes: list[str]
    action_names: tuple[str, ...] = ()
    observation_shape: tuple[int, ...] | None = None
    excerpts: dict[str, Excerpt] = dataclasses.field(default_factory=dict)
    source_rows: np.ndarray | None = None
    cuts: np.ndarray | None = None
    is_stacked: bool = False
    kinds: dict = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.arrays["actions"])

    def flag(self, role: str) -> np.ndarray:
        """A column of flags, all false if the log has none."""
        return self.arrays.get(role, np.zeros(len(self), bool))

    def flagged(self) -> np.ndarray:
        """True where any flag says that the episode stops."""
        return np.logical_or.reduce([self.flag(role) for role in END_FLAGS])

    def boundaries(self) -> np.ndarray:
        """True on the last row of each stretch that was logged in one piece."""
        last = np.zeros(len(self), bool)
        last[-1] = True
        for marks in (self.cuts, self.part_ends):
            if marks is not None:
                last |= marks
        return last

    def origins(self) -> np.ndarray:
        """The source's row for each step."""
        if self.source_rows is not None:
            return self.source_rows
        return np.arange(len(self), dtype=np.int32 if len(self) < 2**31 else np.int64)

    def place(self, row: int | np.integer) -> str:
        """Where a step stands in the file, for messages."""
        return self.locate(int(row if self.source_rows is None else self.source_rows[row]))

    def cut_after(self, rows: np.ndarray) -> None:
        if self.cuts is None:
            self.cuts = np.zeros(len(self), bool)
        self.cuts[rows] = True

    def _rearrange(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        self.source_rows = change(self.origins())
        # One column at a time, so that at most one is held twice.
        for columns in (self.arrays, self.infos):
            for name in columns:
                columns[name] = change(columns[name])

    def reorder(self, order: np.ndarray) -> None:
        """Moves the rows. Earlier cuts are dropped, since they were about other neighbours."""
        self._rearrange(lambda column: column[order])
        self.cuts = None

    def keep(self, rows: np.ndarray) -> None:
        """Keeps the rows of a mask, and cuts wherever others are left out."""
        if rows.all():
            return
        self.cuts = (self.boundaries() | np.append(~rows[1:], True))[rows]
        if self.part_ends is not None:
            parts = (np.cumsum(self.part_ends) - self.part_ends)[rows]
            self.part_ends = np.diff(parts, append=-1) != 0
        # A view of a mostly empty buffer would keep all of it in memory.
        is_few = 2 * np.count_nonzero(rows) < len(rows)
        self._rearrange(lambda column: column[rows] if is_few else compact(column, rows))
