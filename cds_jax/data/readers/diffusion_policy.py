"""Diffusion Policy's replay buffer in zarr: arrays under data/, offsets in meta/episode_ends."""

import contextlib
import dataclasses
import functools
import pathlib
import re
from collections.abc import Iterator

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.readers.log import Column, Log, images, reading
from cds_jax.data.readers.offsets import EPISODE_IDS, episode_columns, read_offsets
from cds_jax.data.readers.options import Options, columns_in
from cds_jax.data.readers.zarr_store import Store, open_store
from cds_jax.errors import CdsError, listing

_OFFSETS = "meta/episode_ends"
_IMAGE_NAME = re.compile(r"(?i)img|image|rgb|depth|pixel|camera")
_VECTOR_NAME = re.compile(r"(?i)(next_|new_)?(obs|state|act)")


def _is_image(name: str, column: Column) -> bool:
    """By shape too, since Push-T keeps its images as floats."""
    if len(column.shape) == 3 or column.problem:
        return column.dtype == np.uint8 or bool(_IMAGE_NAME.search(name))
    return len(column.shape) > 3


def _absent_chunks(store: Store, path: str) -> str:
    chunks = store.absent[path]
    files = listing([file for _, file in chunks], 3)
    return f"{path} has chunks that are missing, the first from row {chunks[0][0]:,} on: {files}."


def _whole(store: Store, path: str, column: Column) -> Column:
    def check(values: np.ndarray) -> np.ndarray:
        if store.absent[path]:
            raise CdsError(
                f"{_absent_chunks(store, path)} Copy or download the store again. If those rows "
                "truly hold only the fill value, save the array with write_empty_chunks=True."
            )
        return values

    return column.view(column.shape, check)


def _note_absent_chunks(store: Store, dataset: Dataset) -> Dataset:
    notes = [
        f"{_absent_chunks(store, path)} They were read as the fill value, usually 0, since zarr "
        "stores no chunk that holds nothing else. If they were lost, copy the store again."
        for path, chunks in store.absent.items()
        if chunks
    ]
    return dataclasses.replace(dataset, notes=(*dataset.notes, *notes))


def _to_log(store: Store, options: Options) -> Log:
    if not (offsets := dict(store.columns(_OFFSETS)).get(_OFFSETS)):
        raise CdsError(
            f"it is a zarr store without {_OFFSETS}, so not in Diffusion Policy's layout. Name "
            "the folder that holds data and meta, or read it yourself and pass a dict of arrays."
        )
    if not (stops := read_offsets(_OFFSETS, _whole(store, _OFFSETS, offsets), options)).any():
        raise CdsError("it holds no episodes.")
    asked_for = {*columns_in(options.keys), *options.infos}
    vectors = columns_in({role: options.keys.get(role) for role in ("observations", "actions")})
    columns: dict[str, Column] = {}
    left_out = []
    for path, column in store.columns("data"):
        if _is_image(name := path.removeprefix("data/"), column):
            left_out.append(name)
            columns |= {name: images(name)} if name in asked_for else {}
        elif column.shape and column.shape[0] != stops[-1] and not column.problem:
            columns[name] = Column.refused(
                f"{path} has {column.shape[0]:,} rows, but {_OFFSETS} ends at {stops[-1]:,}. "
                "The recording may have been interrupted: cut both to the last whole episode."
            )
        else:  # A sparse reward or a flag often has whole chunks of zeros.
            is_vector = column.width > 1 or name in vectors or _VECTOR_NAME.match(name)
            columns[name] = _whole(store, path, column) if is_vector else column
    return Log(
        {"": columns | episode_columns(stops)},
        notes=(f"Images were left out: {listing(left_out)}.",) if left_out else (),
        is_table=True,
        keys={"episode": EPISODE_IDS},
        finish=functools.partial(_note_absent_chunks, store),
    )


@contextlib.contextmanager
def open_replay_buffer(path: pathlib.Path, options: Options) -> Iterator[Log]:
    with contextlib.ExitStack() as stack:
        with reading("it as zarr"):
            log = _to_log(stack.enter_context(open_store(path, options)), options)
        yield log
