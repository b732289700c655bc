"""Dicts of arrays, such as the one from D4RL's `get_dataset()`."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.readers.layout import leaves
from cds_jax.data.readers.log import Column, Log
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
            return f"{name!r} holds {value!r:.40} in row {row}, where numbers are needed."
        if array.shape != np.shape(rows[0]):
            return (
                f"{name!r} has shape {array.shape} in row {row} but {np.shape(rows[0])} in row 0. "
                "Every row needs the same shape; join a list of episodes with np.concatenate."
            )
    return f"{name!r} is no plain array. Convert it to NumPy."


def _to_columns(name: str, value: Any) -> dict[str, Column]:
    """An array or a list of rows as one column; a list of dicts as one for each entry."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value)
    is_list = isinstance(value, list | tuple)
    if is_list and value and all(isinstance(row, Mapping) for row in value):
        rows = [dict(leaves(row, f"{name}/")) for row in value]
        paths = dict.fromkeys(path for row in rows for path in row)
        return columns_of({path: [row.get(path) for row in rows] for path in paths})
    if is_list and value and all(isinstance(row, datetime.date | datetime.time) for row in value):
        value = [row.isoformat() for row in value]  # NumPy's own dates have no time zones.
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.where(value.mask, np.nan, value.data)
    if (array := _as_array(value)) is not None:
        return {name: Column.of(array)}
    return {name: Column.refused(_explain(name, value if is_list else ()))}


def columns_of(arrays: Mapping[Any, Any]) -> dict[str, Column]:
    return {
        path: column
        for name, value in leaves(arrays)
        for path, column in _to_columns(name, value).items()
    }


def read_arrays(arrays: Mapping[Any, Any]) -> Log:
    try:
        return Log({"": columns_of(arrays)})
    except (ValueError, OSError) as error:  # The result of np.load reads only when asked.
        raise CdsError(f"cannot take its entries ({error}). Pass the file's path.") from error
