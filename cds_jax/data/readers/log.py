"""What every format's reader gives: named columns that are not yet read."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cds_jax.data.cameras import Clip, Shape
from cds_jax.data.readers.options import Keys
from cds_jax.errors import CdsError

MAX_COLUMNS, MAX_DEPTH = 10_000, 32


class Stored(NamedTuple):
    """How to read some rows of an array, even after its log is closed.

    Attributes:
        read: Gives the rows of a slice.
        identify: Gives text that changes whenever the array does. Without it, its rows are hashed.
        chunk: The number of rows that are stored together.
    """

    read: Callable[[slice], np.ndarray]
    identify: Callable[[], str] | None = None
    chunk: int = 1


@dataclasses.dataclass(frozen=True)
class Column:
    """An array whose size is known before it is read, so that unused ones cost nothing.

    `problem` says why it holds no numbers, and becomes an error only if numbers are needed.
    `entries` names the parts of a vector, where the format does. Images are read later, from
    where they are `stored` or from their `clips`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    problem: str = ""
    entries: tuple[str, ...] = ()
    stored: Stored | None = None
    clips: tuple[Clip, ...] = ()

    @classmethod
    def of(cls, array: np.ndarray, problem: str = "") -> "Column":
        return cls(
            array.shape, array.dtype, lambda: array, problem, stored=Stored(array.__getitem__)
        )

    @classmethod
    def of_clips(cls, shape: Shape, clips: Sequence[Clip]) -> "Column":
        """A camera whose frames have this shape, and stay where they are."""
        blank = np.broadcast_to(np.uint8(0), (sum(clip.length for clip in clips), *shape))
        return dataclasses.replace(cls.of(blank), clips=tuple(clips))

    @classmethod
    def refused(cls, problem: str) -> "Column":
        """A column that is an error to use in any way."""
        return cls.of(np.empty(0, object), problem)

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def nbytes(self) -> int:
        """The larger of its size as stored and as float32."""
        return math.prod(self.shape) * max(self.dtype.itemsize, 4)

    def labels(self, name: str) -> tuple[str, ...]:
        """What to call each of a row's values."""
        numbered = (name if self.width == 1 else f"{name}[{i}]" for i in range(self.width))
        return self.entries or tuple(numbered)

    def load(self, name: str) -> np.ndarray:
        """`read`, with errors that name it."""
        if self.dtype == object and self.problem:
            raise CdsError(self.problem)
        with reading(repr(name)):
            return self.read()

    def view(self, shape: tuple[int, ...], change: Callable[[np.ndarray], np.ndarray]) -> "Column":
        """The column that `change` makes of this one, once it is read."""
        return dataclasses.replace(self, shape=shape, read=lambda: change(self.read()))

    def rows(self, rows: slice) -> "Column":
        return self.view((len(range(self.shape[0])[rows]), *self.shape[1:]), lambda x: x[rows])


# Columns by name. Nested groups are spelt with slashes, as in "infos/qpos".
Columns = Mapping[str, Column]
# Says where a row stands in the source. Rows count from 0, and lines of text from 1.
Locate = Callable[[int], str]


@dataclasses.dataclass(frozen=True)
class Log:
    """The columns of a source.

    Attributes:
        parts: The columns of each episode by its name, or of the whole log under the name "".
        notes: What the reader assumed. Reading a column may add to them.
        is_table: Whether a vector may be spread over columns such as obs_x and obs_y.
        is_text: Whether the values were text, in which 50 may stand for 50.0.
        locate: For a log in one part, where each row stands.
        mask: The subset of episodes that was chosen.
        keys: The caller's keys with the format's own, where names alone would mislead.
        chosen_rows: True on the rows of the source that `parts` hold, if it has tasks to pick from.
        choices: The columns that the format declares to be discrete, whatever their type.
    """

    parts: Mapping[str, Columns]
    notes: list[str] = dataclasses.field(default_factory=list)
    is_table: bool = False
    is_text: bool = False
    locate: Locate = "row {}".format
    mask: str | None = None
    keys: Keys = dataclasses.field(default_factory=dict)
    chosen_rows: np.ndarray | None = None
    choices: frozenset[str] = frozenset()

    @property
    def is_episodic(self) -> bool:
        return "" not in self.parts


def check_limits(columns: int = 0, depth: int = 0) -> None:
    if columns > MAX_COLUMNS:
        raise CdsError(
            f"it has more than {MAX_COLUMNS:,} columns, which is the limit. Save only those that "
            "you need, or keep a long vector in one array."
        )
    if depth > MAX_DEPTH:
        raise CdsError(f"it is nested more than {MAX_DEPTH} deep, which is the limit. Flatten it.")


def check_count(what: str, found: int, stated: int | None, where: str) -> None:
    """Refuses data that does not hold what its metadata states."""
    if stated is not None and found != stated:
        raise CdsError(
            f"it holds {found:,} {what}, but {where} states {stated:,}. Copy or download it again, "
            "or correct that count if the data was edited."
        )


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts demo_2 before demo_10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d{1,99})", name))]


def images(name: str) -> Column:
    return Column.refused(
        f"{name!r} holds images. Pass cameras=True to read them beside the state, and list only "
        "the state's columns in keys={'observations': [...]}."
    )


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Puts the name of a file or an episode in front of the errors raised inside."""
    try:
        yield
    except CdsError as error:
        raise CdsError(f"{place}: {error}" if place else str(error)) from error.__cause__


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Reports a failure of a format's library, which may raise any type on a damaged file."""
    try:
        yield
    except CdsError:
        raise
    except (PermissionError, BlockingIOError, MemoryError) as error:
        raise CdsError(f"cannot read {what} ({str(error) or 'out of memory'}).") from error
    except Exception as error:
        raise CdsError(
            f"cannot read {what} ({error}). It is damaged or cut short: save or download it again."
        ) from error
