"""Dicts of arrays, such as the one from D4RL's `get_dataset()`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.readers.layout import leaves
from cds_jax.data.readers.log import Column, Log


def _shape(value: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(value)
    except (ValueError, TypeError, RuntimeError):
        return None


def _explain(name: str, rows: Sequence[Any]) -> str:
    """Why these rows make no array of numbers."""
    for row, value in enumerate(rows):
        if _shape(value) is None:
            return f"{name!r} is no plain array in row {row}. Convert it to NumPy."
        if value is None or np.asarray(value).dtype == object:
            return f"{name!r} holds {value!r:.40} in row {row}, where numbers are needed."
        if _shape(value) != _shape(rows[0]):
            return (
                f"{name!r} has shape {_shape(value)} in row {row} but {_shape(rows[0])} in row 0. "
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
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.where(value.mask, np.nan, value.data)
    if _shape(value) is not None and (array := np.asarray(value)).dtype != object:
        return {name: Column.of(array)}
    return {name: Column.refused(_explain(name, value if is_list else ()))}


def columns_of(arrays: Mapping[Any, Any]) -> dict[str, Column]:
    return {
        path: column
        for name, value in leaves(arrays)
        for path, column in _to_columns(name, value).items()
    }


def read_arrays(arrays: Mapping[Any, Any]) -> Log:
    return Log({"": columns_of(arrays)})
