"""Arrow's arrays as columns, and Parquet tables with plain, list or struct columns."""

import contextlib
import functools
import pathlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cds_jax.data.readers.log import Column, Log, check_limits, reading
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError


def _ragged(name: str, row: int) -> CdsError:
    return CdsError(f"{name!r} changes its length in row {row}. Every row needs the same length.")


def to_numpy(name: str, array: pa.Array, top: int = 0) -> np.ndarray:
    """Values or lists from row `top` on, as [rows, ...]. Empty cells become NaN, or empty text."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if hasattr(array, "value_lengths"):
        lengths = array.value_lengths().fill_null(0).to_numpy()
        filled = lengths > 0
        usual = int(lengths[np.argmax(filled)])
        if (odd := filled & (lengths != usual)).any():
            raise _ragged(name, top + int(np.argmax(odd)))
        values = to_numpy(name, array.flatten(), top) if usual else np.empty(0)
        values = values.reshape(np.count_nonzero(filled), usual, *values.shape[1:])
        if filled.all():
            return values
        whole = np.full((len(array), *values.shape[1:]), np.nan)
        whole[filled] = values
        return whole
    if "string" in str(array.type):
        return array.fill_null("").to_numpy(zero_copy_only=False).astype(np.dtypes.StringDType())
    if pa.types.is_time(array.type):
        array = array.cast(pa.time64("ns")).view(pa.duration("ns"))
    elif pa.types.is_decimal(array.type) or (array.null_count and array.type in ("bool", "null")):
        array = pc.cast(array, "float64")
    return array.to_numpy(zero_copy_only=False)


def leaves(name: str, array: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A column, or each field of a struct column under a name such as "obs/goal"."""
    check_limits(depth=name.count("/"))
    if not pa.types.is_struct(array.type):
        yield name, array
        return
    for field, values in zip(array.type, array.flatten(), strict=True):
        yield from leaves(f"{name}/{field.name}", values)


def to_column(name: str, array: pa.Array) -> Column:
    try:
        values = to_numpy(name, array)
    except CdsError as error:
        return Column.refused(str(error))
    except (ValueError, NotImplementedError):
        values = np.empty(0, object)
    problem = f"{name!r} holds {array.type} values. Save it as numbers."
    return Column.refused(problem) if values.dtype == object else Column.of(values)


def _read(file: pq.ParquetFile, field: str, name: str, first: Column) -> np.ndarray:
    """Reads one column batch by batch, so that Arrow never holds all of it."""
    column, top = np.empty((file.metadata.num_rows, *first.shape[1:]), first.dtype), 0
    for batch in file.iter_batches(columns=[field], use_threads=False):
        values = to_numpy(name, dict(leaves(field, batch.column(field)))[name], top)
        if not values.size:
            values = np.full((len(values), *first.shape[1:]), np.nan)
        if values.shape[1:] != first.shape[1:]:
            raise _ragged(name, top)
        column = column.astype(np.result_type(column, values), copy=False)
        column[top : top + len(values)] = values
        top += len(values)
    return column[:top]


def _list_columns(file: pq.ParquetFile) -> Iterator[tuple[str, Column]]:
    """Takes each column's shape and type from the first rows."""
    batch = next(file.iter_batches(batch_size=2, use_threads=False))
    for field, values in zip(batch.schema.names, batch.columns, strict=True):
        for name, array in leaves(field, values):
            first = to_column(name, array)
            read = functools.partial(_read, file, field, name, first)
            shape = (file.metadata.num_rows, *first.shape[1:])
            yield name, first if first.problem else Column(shape, first.dtype, read)


def read_parquet(path: pathlib.Path, options: Options, stack: contextlib.ExitStack) -> Log:
    with reading("it as Parquet"):
        file = stack.enter_context(pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20))
        check_limits(columns=file.metadata.num_columns)
        if not file.metadata.num_rows:
            raise CdsError("it holds no rows.")
        # Per-column figures would be finer, but Arrow aborts the process if those are damaged.
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        options.check_size(sum(group.total_byte_size for group in groups))
        return Log({"": dict(_list_columns(file))}, is_table=True)
