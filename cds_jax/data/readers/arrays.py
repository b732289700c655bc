"""Dicts of arrays, such as the one from D4RL's `get_dataset()`."""

import datetime
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.readers.log import Column, Log, check_limits
from cds_jax.errors import CdsError


def _as_array(value: Any) -> np.ndarray | None:
    """None for ragged lists, arbitrary objects and tensors that NumPy cannot see."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        return None
    return None if array.dtype == object else array


def _explain(name: str, rows: Sequence[Any]) -> str:
    """Why these rows make no array of numbers."""
    for row, value in enumerate(rows):
        array = _as_array(value)
        if array is None:
            return f"{name!r} holds {reprlib.repr(value)} in row {row}, where numbers are needed."
        if array.shape != np.shape(rows[0]):
            return (
                f"{name!r} has shape {array.shape} in row {row} but {np.shape(rows[0])} in row 0. "
                "Every row needs the same shape; join a list of episodes with np.concatenate."
            )
    return f"{name!r} is no plain array. Convert it to NumPy."


def _columns(name: str, value: Any) -> Iterator[tuple[str, Column]]:
    """An array or a list of rows as one column; a dict or a list of dicts as one for each entry."""
    check_limits(depth=name.count("/"))
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value)
    rows = value if isinstance(value, list | tuple) else ()
    if rows and all(isinstance(row, Mapping) for row in rows):
        keys = dict.fromkeys(key for row in rows for key in row)
        check_limits(columns=len(keys))
        value = {key: [row.get(key) for row in rows] for key in keys}
    elif rows and all(isinstance(row, datetime.date | datetime.time) for row in rows):
        value = [row.isoformat() for row in rows]  # NumPy's own dates have no time zones.
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.where(value.mask, np.nan, value.data)
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _columns(f"{name}/{key}" if name else str(key) or "/", entry)
    elif (array := _as_array(value)) is None:
        yield name, Column.refused(_explain(name, rows))
    else:
        yield name, Column.of(array)


def read_arrays(arrays: Mapping[Any, Any]) -> Log:
    columns = {}
    try:
        for name, column in _columns("", arrays):
            columns[name] = column
            check_limits(columns=len(columns))
    except CdsError:
        raise
    except (ValueError, OSError) as error:  # The result of np.load reads only when asked.
        raise CdsError(f"cannot take its entries ({error}). Pass the file's path.") from error
    return Log({"": columns})
