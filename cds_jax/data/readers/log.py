"""What every reader takes and gives: the user's options, and named columns not yet read."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.errors import CdsError

DEFAULT_MAX_BYTES = 8 * 2**30

# Our name for a column -> the file's name, several names to join, or None to ignore it.
Keys = Mapping[str, str | Sequence[str] | None]


@dataclasses.dataclass
class Tally:
    """The bytes declared by the files that were read before, and by the one being read."""

    earlier: int = 0
    current: int = 0

    def next_file(self) -> None:
        self.earlier, self.current = self.earlier + self.current, 0


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `load_dataset`, and how much of `max_bytes` is spent."""

    keys: Keys = dataclasses.field(default_factory=dict)
    max_bytes: int = DEFAULT_MAX_BYTES
    infos: tuple[str, ...] = ()
    continuous_actions: bool = False
    discrete: tuple[str | int, ...] = ()
    mask: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    task: str | None = None
    tally: Tally = dataclasses.field(default_factory=Tally, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.keys, Mapping) or not all(
            isinstance(choice, str | list | tuple | None) for choice in self.keys.values()
        ):
            raise CdsError(
                f"keys is {self.keys!r}. Map our names to a column or a list of columns, as in "
                "keys={'observations': ['x', 'y'], 'actions': 'torque'}."
            )

    def check_size(self, declared: int) -> None:
        self.tally.current = max(self.tally.current, declared)
        total = self.tally.earlier + declared
        if total > self.max_bytes:
            who = "it and the files before it declare" if self.tally.earlier else "it declares"
            raise CdsError(
                f"{who} {total:,} bytes of data, over the limit of {self.max_bytes:,}. "
                "Raise max_bytes if that much fits in memory."
            )

    def with_keys(self, defaults: Keys) -> "Options":
        """Adds a format's own keys, except for names and columns that the user has settled."""
        taken = set(columns_in(self.keys))
        kept = {
            role: choice
            for role, choice in defaults.items()
            if taken.isdisjoint(columns_in({role: choice}))
        }
        return dataclasses.replace(self, keys={**kept, **self.keys})


def columns_in(keys: Keys) -> list[str]:
    """The columns that `keys` names, in order."""
    choices = [[choice] if isinstance(choice, str) else choice or () for choice in keys.values()]
    return [str(name) for choice in choices for name in choice]


@dataclasses.dataclass(frozen=True)
class Column:
    """An array whose size is known before it is read, so that unused ones cost nothing.

    `problem` says why it holds no numbers. It becomes an error only if numbers are needed.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    problem: str = ""

    @classmethod
    def refused(cls, problem: str) -> "Column":
        """A column that is an error to use in any way."""
        return cls.of(np.empty(0, object), problem)

    @classmethod
    def of(cls, array: np.ndarray, problem: str = "") -> "Column":
        return cls(array.shape, array.dtype, lambda: array, problem)

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def nbytes(self) -> int:
        """The larger of its size as stored and as float32."""
        return math.prod(self.shape) * max(self.dtype.itemsize, 4)

    def load(self, name: str, options: Options | None = None) -> np.ndarray:
        """`read`, with errors that name it. With `options`, it must be numbers within the limit."""
        if options:
            if self.problem:
                raise CdsError(self.problem)
            options.check_size(self.nbytes)
        with reading(repr(name)):
            return self.read()

    def rows(self, rows: slice) -> "Column":
        length = len(range(self.shape[0])[rows])
        shape = (length, *self.shape[1:])
        return dataclasses.replace(self, shape=shape, read=lambda: self.read()[rows])


# Columns by name. Nested groups are spelt with slashes, as in "infos/qpos".
Columns = Mapping[str, Column]


@dataclasses.dataclass(frozen=True)
class Log:
    """The columns of a source.

    Attributes:
        parts: The columns of each episode by its name, or of the whole log under the name "".
        notes: What the reader assumed.
        is_table: Whether a vector may be spread over columns such as obs_x and obs_y.
        lines: For text, the line on which each row stands.
        mask: The subset of episodes that was chosen.
        keys: What the format's columns mean, where their names alone would mislead.
        finish: Adds to the dataset what only this format knows, such as the names of joints.
        source_length: The rows of the whole source, if `parts` hold only some of them.
        choices: The columns that the format declares to be discrete, whatever their type.
    """

    parts: Mapping[str, Columns]
    notes: tuple[str, ...] = ()
    is_table: bool = False
    lines: np.ndarray | None = None
    mask: str | None = None
    keys: Keys = dataclasses.field(default_factory=dict)
    finish: Callable[[Dataset], Dataset] | None = None
    source_length: int | None = None
    choices: frozenset[str] = frozenset()

    @property
    def is_episodic(self) -> bool:
        return "" not in self.parts


def locate(lines: np.ndarray | None, row: int) -> str:
    """Rows count from 0, as in NumPy; lines from 1, as in an editor."""
    return f"row {row}" if lines is None else f"line {lines[row]}"


def images(name: str) -> Column:
    return Column.refused(
        f"{name!r} holds images, and only state vectors can be loaded. "
        "List the state's columns in keys={'observations': [...]}."
    )


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Puts the name of a file or an episode in front of the errors raised inside."""
    try:
        yield
    except CdsError as error:
        if not place:
            raise
        raise CdsError(f"{place}: {error}") from error.__cause__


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
