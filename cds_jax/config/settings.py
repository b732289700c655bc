"""Declares a setting once: as a typed dataclass field, with its default, meaning and bounds."""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

from ml_collections import ConfigDict

from cds_jax.errors import CdsError, unknown

T = TypeVar("T")


class Bounds(NamedTuple):
    """What a value must be, in words and as a test. For a tuple it holds for each entry."""

    wanted: str
    test: Callable[[Any], bool]

    def check(self, field: str, value: Any) -> None:
        entries = value if isinstance(value, tuple) else () if value is None else (value,)
        if not all(map(self.test, entries)):
            raise CdsError(f"{field} must be {self.wanted}, but it is {value!r}.")


POSITIVE = Bounds("above 0", lambda x: x > 0)
NON_NEGATIVE = Bounds("0 or more", lambda x: x >= 0)
FRACTION = Bounds("from 0 to 1", lambda x: 0 <= x <= 1)
OPEN_FRACTION = Bounds("between 0 and 1", lambda x: 0 < x < 1)
UNDER_ONE = Bounds("0 or more, and under 1", lambda x: 0 <= x < 1)
SEED = Bounds("from 0 to 2^32 - 1", lambda x: 0 <= x < 2**32)


AUTO = "auto"  # What a field holds until a run has chosen its value.


class OpenInt(int):
    """A default that gives way to a stored run's value. Any number that is set over it stays."""


class OpenFloat(float):
    """The same for a float."""


class OpenTuple(tuple):
    """The same for a tuple."""


class OpenStr(str):
    """The same for a name."""

    def __str__(self) -> str:
        return self  # A ConfigDict stores `str(value)`.


OPEN = {int: OpenInt, float: OpenFloat, tuple: OpenTuple, str: OpenStr}


def retuned(value: Any) -> Any:
    """A number that a packaged config has changed since a release. A stored run keeps its own."""
    return OPEN[type(value)](value)


def setting(default: Any, meaning: str, bounds: Bounds | None = None, chosen: bool = False) -> Any:
    """A dataclass field that is a field of the config too.

    It is a bool, int, float, str, `Literal` of strings or `tuple[int, ...]`, perhaps `| None`.
    A `chosen` setting is "auto" in the config, and a run works it out from its data. Its `default`
    holds where there is no such choice.
    """
    return dataclasses.field(default=default, metadata={"setting": (meaning, bounds, chosen)})


class Setting(NamedTuple):
    default: Any
    meaning: str
    bounds: Bounds | None
    chosen: bool
    kind: type
    optional: bool
    choices: tuple[str, ...]

    @classmethod
    def of(cls, field: dataclasses.Field, hint: Any) -> "Setting":
        is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        options = typing.get_args(hint) if is_union else (hint,)
        kind = typing.get_origin(options[0]) or options[0]
        choices = typing.get_args(options[0]) if kind is Literal else ()
        typed = str if choices else kind, type(None) in options, choices
        meaning, bounds, chosen = field.metadata["setting"]
        return cls(field.default, meaning, bounds, chosen, *typed)

    @property
    def initial(self) -> Any:
        """What `default_config` holds."""
        return AUTO if self.chosen and type(self.default) not in OPEN.values() else self.default

    def is_open(self, value: Any) -> bool:
        return self.chosen and (type(value) in OPEN.values() or value in (None, AUTO))

    def check(self, field: str, value: Any) -> None:
        if value is None:
            if not self.optional:
                raise CdsError(f"{field} needs a value, such as {self.default!r}.")
            return
        if self.kind is tuple:
            Bounds("a tuple of whole numbers", lambda x: isinstance(x, int)).check(field, value)
        if self.choices and value not in self.choices:
            raise unknown(field, value, self.choices)
        if self.bounds:
            self.bounds.check(field, value)


@functools.cache
def declared(part: Any) -> Mapping[str, Setting]:
    """The settings of a dataclass, inherited ones included. Anything else has none."""
    if not dataclasses.is_dataclass(part):
        return {}
    hints = typing.get_type_hints(part)
    fields = (field for field in dataclasses.fields(part) if "setting" in field.metadata)
    return {field.name: Setting.of(field, hints[field.name]) for field in fields}


def read(part: Callable[..., T], section: ConfigDict | Mapping[str, Any], **others: Any) -> T:
    """Builds a dataclass from its section of a config and any `others` of its fields.

    Such parts are hashed when JAX compiles them, so lists become tuples. A field that no run has
    chosen yet gets its declared default.
    """
    settings = declared(part)
    values = {name: section[name] for name in settings if name in section} | others
    values |= {k: x.default for k, x in settings.items() if x.chosen and values.get(k) == AUTO}
    return part(**{name: tuple(x) if isinstance(x, list) else x for name, x in values.items()})
