"""Action columns that the file states to be choices, by their type or by holding text."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cds_jax.data.readers.log import Column, Log
from cds_jax.data.readers.names import Members
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.selection import Selection
from cds_jax.errors import CdsError

MOST_LABELS = 10_000
_TEXT_KINDS = "UST"
# Such a cell may be a number with a unit or a slip of the pen, and so may all the others.
_AMOUNT = re.compile(r"\W*\d|\W*(nan|inf)$", re.IGNORECASE)


def _encode(
    name: str, pieces: list[Column], is_named: bool
) -> tuple[tuple[str, ...], list[Column]]:
    """The sorted labels of a column of text, and each piece of it as indices into them."""
    cells = np.concatenate([piece.load(name).reshape(-1) for piece in pieces])
    cells = np.strings.decode(cells, "utf-8", "replace") if cells.dtype.kind == "S" else cells
    found, indices = np.unique(np.strings.strip(cells), return_inverse=True)
    if found[0] == "":  # An empty cell holds no action.
        found, indices = found[1:], np.where(indices, indices - 1, np.nan)
    labels = tuple(found[: MOST_LABELS + 1].tolist())
    if not is_named and any(map(_AMOUNT.match, labels)):
        problem = pieces[0].problem or f"{name!r} holds text. Save it as numbers."
        raise CdsError(f"{problem} If it holds labels, pass discrete=[{name!r}].")
    if len(labels) > MOST_LABELS:
        raise CdsError(f"{name!r} holds more than {MOST_LABELS:,} labels. Is it the right column?")
    spellings: dict[str, str] = {}
    for label in () if is_named else labels:
        folded = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if (other := spellings.setdefault(folded, label)) != label:
            raise CdsError(
                f"{name!r} holds both {other!a} and {label!a}. Spell each choice in one way, or "
                f"pass discrete=[{name!r}] if these two differ."
            )
    stops = np.cumsum([piece.shape[0] for piece in pieces])
    return labels, [Column.of(piece) for piece in np.split(indices, stops[:-1])]


def _places(columns: Mapping[str, Column]) -> Iterator[tuple[str, Column, range]]:
    left = 0
    for name, column in columns.items():
        yield name, column, range(left, left + column.width)
        left += column.width


def encode_labels(
    parts: Mapping[str, Selection], entries: Members, options: Options
) -> dict[int, tuple[str, ...]]:
    """Replaces the action columns of text in `parts` by indices, and returns their labels."""
    labels = {}
    named = {str(reference).casefold() for reference in options.discrete}
    for name, column, places in list(_places(next(iter(parts.values()))["actions"])):
        pieces = [part["actions"][name] for part in parts.values()]
        if column.width == 1 and all(piece.dtype.kind in _TEXT_KINDS for piece in pieces):
            aliases = {name.casefold(), entries[name].casefold(), str(places[0])}
            labels[places[0]], pieces = _encode(name, pieces, bool(aliases & named))
            for part, piece in zip(parts.values(), pieces, strict=True):
                part["actions"][name] = piece
    return labels


def action_kinds(
    parts: Mapping[str, Selection],
    labels: Mapping[int, tuple[str, ...]],
    log: Log,
    options: Options,
) -> dict[str, Any]:
    """The fields of `Dataset` that say which actions are choices, and which are integers."""
    choices, integers = set(labels), set[int]()
    kinds = "b" if log.is_text else "biu"
    for name, _, places in _places(next(iter(parts.values()))["actions"]):
        if name in log.choices:
            choices.update(places)
        if all(part["actions"][name].dtype.kind in kinds for part in parts.values()):
            integers.update(() if options.continuous_actions else places)
    return {
        "discrete_actions": tuple(sorted(choices)),
        "integer_actions": tuple(sorted(integers - labels.keys())),
        "action_labels": labels,
    }
