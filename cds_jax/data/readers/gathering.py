"""Reads the chosen columns of all parts into one array for each of our names."""

from collections.abc import Callable, Mapping

import numpy as np

from cds_jax.data.episodes import blocks
from cds_jax.data.readers.log import Column, Log, naming
from cds_jax.data.readers.names import LABELS, VECTORS
from cds_jax.data.readers.precision import excerpt_rows, is_finer_than_float32
from cds_jax.data.readers.rows import END_FLAGS, Excerpt
from cds_jax.data.readers.selection import Selection, length, usable_column
from cds_jax.errors import CdsError, unknown

FLAGS = (*END_FLAGS, "starts", "masks", "valids", "written")

Parts = Mapping[str, Selection]
Locate = Callable[[int], str]


def _dtype(role: str) -> type:
    return bool if role in FLAGS else np.float64 if role in (*LABELS, "step") else np.float32


def _convert(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Copies `values` into `target`, and tells which are flags or finite numbers, as needed."""
    with np.errstate(over="ignore", invalid="ignore"):
        target[...] = values
    return target == values if target.dtype == bool else np.isfinite(target)


def _fill(target: np.ndarray, values: np.ndarray, faulty: np.ndarray) -> None:
    for block in blocks(len(target)):
        valid = _convert(values[block], target[block])
        if not valid.all():
            faulty[block] |= ~valid.all(axis=1)
            if target.dtype == bool:  # NaN would count as set.
                target[block] &= valid


def _is_text_or_whole(role: str, columns: Mapping[str, Column]) -> bool:
    return role in LABELS and next(iter(columns.values())).dtype.kind != "f"


def _empty_excerpt(columns: Mapping[str, Column], rows: int) -> Excerpt:
    labels = [
        name if column.width == 1 else f"{name}[{index}]"
        for name, column in columns.items()
        for index in range(column.width)
    ]
    chosen = excerpt_rows(rows, len(labels))
    return Excerpt(chosen, np.empty((len(chosen), len(labels))), labels)


def gather(role: str, parts: Parts, faulty: np.ndarray) -> tuple[np.ndarray, Excerpt | None]:
    """One of our columns, joined over entries and episodes, and an excerpt if it was rounded.

    Rows with unusable values are marked in `faulty`. They may yet turn out to be padding.
    """
    first = next(iter(parts.values()))[role]
    if _is_text_or_whole(role, first):
        pieces = [c.load(name) for part in parts.values() for name, c in part[role].items()]
        labels = np.concatenate(pieces).reshape(-1)
        if labels.dtype.kind in "UT" and role == "episode":
            faulty |= labels == ""
        return labels, None

    width = sum(column.width for column in first.values())
    array: np.ndarray = np.empty((len(faulty), width), _dtype(role))
    is_rounded = role in VECTORS and any(is_finer_than_float32(c.dtype) for c in first.values())
    excerpt = _empty_excerpt(first, len(array)) if is_rounded else None
    top = 0
    for label, part in parts.items():
        bottom, left = top + length(part[role]), 0
        for name, column in part[role].items():
            entries = slice(left, left + column.width)
            with naming(label):
                values = column.load(name).reshape(bottom - top, column.width)
            _fill(array[top:bottom, entries], values, faulty[top:bottom])
            if excerpt:
                held = slice(*np.searchsorted(excerpt.rows, [top, bottom]))
                excerpt.values[held, entries] = values[excerpt.rows[held] - top]
            del values  # Or it would be held while the next column is read.
            left += column.width
        top = bottom
    return array if role in VECTORS else array[:, 0], excerpt


def _refuse_value(role: str, name: str, column: Column, row: int, place: str) -> None:
    values = column.load(name)[row : row + 1].reshape(-1)
    if _is_text_or_whole(role, {name: column}):
        if role == "episode" and values.dtype.kind in "UT" and values[0] == "":
            raise CdsError(f"{name!r} is empty in {place}. Give each row its episode.")
        return
    valid = _convert(values, np.empty(len(values), _dtype(role)))
    if not valid.all():
        entry = int(np.argmin(valid))
        place += f", entry {entry}" if column.width > 1 else ""
        wanted = "0 or 1" if role in FLAGS else "a finite float32 number"
        raise CdsError(
            f"{name!r} is {values[entry]} in {place}, where {wanted} is needed. "
            "Mend that value or remove its episode."
        )


def refuse_row(parts: Parts, row: int, locate: Locate) -> None:
    """Raises the error for a row that `gather` marked as faulty."""
    for label, part in parts.items():
        if 0 <= row < length(part["actions"]):
            with naming(label):
                for role, columns in part.items():
                    for name, column in columns.items():
                        _refuse_value(role, name, column, row, locate(row))
        row -= length(part["actions"])


def gather_info(name: str, parts: Parts, log: Log) -> np.ndarray:
    """A further column that the user asked for, with its own type and shape."""
    pieces: list[np.ndarray] = []
    for label, part in parts.items():
        with naming(label):
            columns = {key: column for key, column in log.parts[label].items() if column.shape}
            if name not in columns:
                raise unknown("column in infos", name, columns)
            values, rows = usable_column(columns, name).load(name), length(part["actions"])
            # An episode may log one more, for its last observation.
            if not rows <= len(values) <= rows + log.is_episodic:
                raise CdsError(f"{name!r} has {len(values):,} rows for {rows:,} steps.")
            if pieces and values.shape[1:] != pieces[0].shape[1:]:
                raise CdsError(f"{name!r} has another shape than in the first episode.")
            pieces.append(values[:rows])
    return np.concatenate(pieces)
