"""Errors whose message is meant for the user, and that launchers print without a traceback."""

import difflib
import importlib
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")


class CdsError(ValueError):
    """Something the user can mend. The message names the cause and the fix."""


class Diverged(CdsError):
    """Training reached numbers that are not finite. A launcher exits with `status`."""

    status = 3


class CdsWarning(UserWarning):
    """Something odd in the user's data or settings that does not stop the run."""


class Stopped(KeyboardInterrupt):
    """A signal ended training, after a checkpoint was saved."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def listing(names: Sequence[str], most: int = 20) -> str:
    """Names for a message, cut short when there are many."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(what: str, name: object, choices: Iterable[str]) -> CdsError:
    """The error for a misspelt name, with the nearest choice and all the others."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return CdsError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def choose(table: Mapping[str, T], name: str, what: str) -> T:
    """Looks `name` up in `table`, failing with the choices."""
    if name not in table:
        raise unknown(what, name, table)
    return table[name]


def refuse_newer_format(path: object, version: int, known: int) -> None:
    if version > known:
        raise CdsError(f"{path} has format version {version}, from a newer cds-jax. Upgrade.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports an optional dependency, failing with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CdsError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f'In a checkout of cds-jax, run: pip install ".[{extra}]"'
        ) from error
