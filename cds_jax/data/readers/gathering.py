"""Reads the chosen columns of all parts into one array for each of our names."""

from collections.abc import Mapping

import numpy as np

from cds_jax.data.check import precision_note
from cds_jax.data.readers.log import Locate, Log, naming
from cds_jax.data.readers.names import CLOCKS, VECTORS
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.selection import Selection, length
from cds_jax.data.readers.times import as_seconds
from cds_jax.errors import CdsError, unknown

Parts = Mapping[str, Selection]


def _vectors(role: str, parts: Parts, notes: list[str]) -> np.ndarray:
    width = sum(column.width for column in next(iter(parts.values()))[role].values())
    array = np.empty((sum(length(part[role]) for part in parts.values()), width), np.float32)
    top, rounded = 0, dict[str, np.ndarray]()
    for label, part in parts.items():
        rows, left = length(part[role]), 0
        for name, column in part[role].items():
            with naming(label), np.errstate(over="ignore"):
                values = column.load(name).reshape(rows, column.width)
                array[top : top + rows, left : left + column.width] = values
            if not top and role in VECTORS[1:] and values.itemsize > 4:
                pairs = np.arange(0, rows - 1, 1 + rows // 1024)[:, None] + np.arange(2)
                rounded |= zip(column.labels(name), values[pairs].transpose(2, 0, 1), strict=True)
            del values  # Or it would be held while the next column is read.
            left += column.width
        top += rows
    notes += precision_note(role, rounded)
    return array


def gather(role: str, parts: Parts, at: Locate, options: Options, notes: list[str]) -> np.ndarray:
    """One of our columns, joined over entries and episodes. Its values are not yet checked."""
    if role in (*VECTORS, "rewards"):
        return _vectors(role, parts, notes)[:, 0 if role == "rewards" else slice(None)]
    pieces = [column.load(name) for part in parts.values() for name, column in part[role].items()]
    values = np.concatenate(pieces, axis=None)
    if role in (*CLOCKS, "step"):
        name = next(iter(next(iter(parts.values()))[role]))
        return as_seconds(role, name, values, at, options.date_format)
    return values.astype("T") if values.dtype.kind == "S" else values


def gather_info(name: str, parts: Parts, log: Log) -> np.ndarray:
    """A further column that the user asked for, with its own type and shape."""
    pieces: list[np.ndarray] = []
    for label, part in parts.items():
        with naming(label):
            columns = {key: column for key, column in log.parts[label].items() if column.shape}
            if name not in columns:
                raise unknown("column in infos", name, columns)
            values, rows = columns[name].load(name), length(part["actions"])
            # An episode may log one more, for its last observation.
            if not rows <= len(values) <= rows + log.is_episodic:
                raise CdsError(f"{name!r} has {len(values):,} rows for {rows:,} steps.")
            if pieces and values.shape[1:] != pieces[0].shape[1:]:
                raise CdsError(f"{name!r} has another shape than in the first episode.")
            pieces.append(values[:rows])
    return np.concatenate(pieces)
