"""Parquet tables, with a column for each dimension, list columns or struct columns."""

import contextlib
import functools
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cds_jax.data.readers.log import Column, Log, Options, reading
from cds_jax.errors import CdsError, import_extra


def _is_list(array: Any) -> bool:
    return hasattr(array, "value_lengths")


def _to_numpy(name: str, array: Any, top: int = 0) -> np.ndarray:
    """An Arrow array of values or of lists, which starts at row `top`, as [rows, ...]."""
    shape = [len(array)]
    while True:
        per_row = len(array) // shape[0]
        if array.null_count:
            row = top + np.argmax(array.is_null().to_numpy(zero_copy_only=False)) // per_row
            raise CdsError(f"{name!r} is empty in row {row}. Fill it in or remove its episode.")
        if not _is_list(array) or not len(array):
            break
        lengths = array.value_lengths().to_numpy()
        if (odd := lengths != lengths[0]).any():
            raise _ragged(name, top + int(np.argmax(odd)) // per_row)
        shape.append(int(lengths[0]))
        array = array.flatten()
    if str(array.type).startswith("decimal"):
        array = array.cast("float64")
    values = array.to_numpy(zero_copy_only=False)
    return (values.astype(str) if values.dtype == object else values).reshape(shape)


def _ragged(name: str, row: int) -> CdsError:
    return CdsError(f"{name!r} changes its length in row {row}. Every row needs the same length.")


def _entries(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    """A column, or each field of a struct column under a name such as "obs/goal"."""
    if not str(array.type).startswith("struct"):
        yield name, array
        return
    for field, values in zip(array.type, array.flatten(), strict=True):
        yield from _entries(f"{name}/{field.name}", values)


def _read(file: Any, field: str, name: str, first: np.ndarray) -> np.ndarray:
    """Reads one column batch by batch, so that Arrow never holds all of it."""
    dtype = np.dtypes.StringDType() if first.dtype.kind == "U" else first.dtype
    column = np.empty((file.metadata.num_rows, *first.shape[1:]), dtype)
    top = 0
    for batch in file.iter_batches(columns=[field], use_threads=False):
        values = _to_numpy(name, dict(_entries(field, batch.column(field)))[name], top)
        if values.shape[1:] != first.shape[1:]:
            raise _ragged(name, top)
        column[top : top + len(values)] = values
        top += len(values)
    return column[:top]


def _declared_bytes(metadata: Any) -> int:
    # Per-column figures would be finer, but Arrow aborts the process if those are damaged.
    return sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))


def _list_columns(file: Any) -> dict[str, Column]:
    """Takes each column's shape and type from the first row."""
    rows = file.metadata.num_rows
    if not rows:
        raise CdsError("it holds no rows.")
    batch = next(file.iter_batches(batch_size=1, use_threads=False))
    columns = {}
    for field, values in zip(batch.schema.names, batch.columns, strict=True):
        for name, array in _entries(field, values):
            try:
                first = _to_numpy(name, array)
            except (ValueError, NotImplementedError) as error:
                problem = f"{name!r} holds {array.type} values. Save it as numbers."
                columns[name] = Column.refused(
                    str(error) if isinstance(error, CdsError) else problem
                )
            else:
                read = functools.partial(_read, file, field, name, first)
                columns[name] = Column((rows, *first.shape[1:]), first.dtype, read)
    return columns


@contextlib.contextmanager
def open_parquet(path: pathlib.Path, options: Options) -> Iterator[Log]:
    parquet = import_extra("pyarrow.parquet", "tables", "Reading Parquet")
    with contextlib.ExitStack() as stack:
        with reading("it as Parquet"):
            file = parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20)
            stack.enter_context(file)
            options.check_size(_declared_bytes(file.metadata))
            columns = _list_columns(file)
        yield Log({"": columns}, is_table=True)
