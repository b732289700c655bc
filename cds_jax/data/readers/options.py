"""What the caller of `load_dataset` says about a log, where the arguments are documented."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence

from cds_jax.errors import CdsError

DEFAULT_MAX_BYTES = 8 * 2**30

# Our name for a column -> the file's name, several names to join, or None to ignore it.
Keys = Mapping[str, str | Sequence[str] | None]

_CHOICES = {
    "time_axis": (0, 1),
    "autoreset": (True, False, "same_step"),
    "previous_actions": (True, False),
    "keep_last": (True, False),
    "decimal": (".", ","),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments. `declared` lists the bytes of each file so far, ending with the open one."""

    keys: Keys
    max_bytes: int
    infos: tuple[str, ...]
    continuous_actions: bool
    discrete: tuple[str | int, ...]
    mask: str | None
    task: str | None
    episodes: Sequence[int] | None
    cameras: bool | tuple[str, ...]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_format: str | None
    time_axis: int | None
    num_envs: int | None
    autoreset: bool | str | None
    previous_actions: bool | None
    late_flags: bool
    newest_first: bool
    last_rows: Sequence[int]
    padding: float | None
    max_gap: float | None
    keep_last: bool | None
    check: bool
    declared: list[int] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, " or ".join(map(repr, choices)))
        is_count = isinstance(self.num_envs, numbers.Integral) and self.num_envs > 0
        self._require("num_envs", is_count, "a whole number from 1 up")
        if not isinstance(self.max_bytes, numbers.Real):
            raise CdsError(f"max_bytes is {self.max_bytes!r}. Pass a number of bytes.")
        is_time = isinstance(self.max_gap, numbers.Real) and self.max_gap > 0
        self._require("max_gap", is_time, "a number above 0")
        self._require("padding", isinstance(self.padding, numbers.Real), "a number, such as 0")
        is_mark = len(str(self.delimiter)) == 1 and str(self.delimiter) not in '"\n'
        self._require("delimiter", is_mark, "one character, such as ';'")
        are_keys = isinstance(self.keys, Mapping) and all(
            isinstance(choice, str | list | tuple | None) for choice in self.keys.values()
        )
        self._require("keys", are_keys, "a dict, as in keys={'observations': ['x', 'y']}")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds and (value := getattr(self, name)) is not None:
            raise CdsError(f"{name} is {value!r}. Pass {wanted}.")

    def refuse_unread(self, mask: bool = False, task: bool = False) -> None:
        """Refuses a choice of episodes, unless the source's reader has made it."""
        if self.mask is not None and not mask:
            raise CdsError("only robomimic files have masks. Leave out mask.")
        for name, things in {"task": "tasks", "episodes": "episodes"}.items():
            if getattr(self, name) is not None and not task:
                raise CdsError(
                    f"only LeRobot folders have {things} to pick from. Leave out {name}."
                )

    def check_size(self, size: int) -> None:
        self.declared[-1] = max(self.declared[-1], size)
        if (total := sum(self.declared)) > self.max_bytes:
            who = "it and the files before it declare" if self.declared[1:] else "it declares"
            raise CdsError(
                f"{who} {total:,} bytes of data, over the limit of {self.max_bytes:,}. "
                "Raise max_bytes if that much fits in memory."
            )

    def keys_over(self, defaults: Keys) -> Keys:
        """Adds a format's own keys, except for names and columns that the user has settled."""
        taken = set(columns_in(self.keys))
        kept = {r: c for r, c in defaults.items() if taken.isdisjoint(columns_in({r: c}))}
        return {**kept, **self.keys}


def columns_in(keys: Keys) -> list[str]:
    """The columns that `keys` names, in order."""
    choices = [[choice] if isinstance(choice, str) else choice or () for choice in keys.values()]
    return [str(name) for choice in choices for name in choice]
