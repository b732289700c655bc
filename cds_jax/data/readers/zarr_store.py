"""Diffusion Policy's replay buffer in zarr: arrays under data/, offsets in meta/episode_ends.

zarr opens and decodes each array. The store's files are listed here, because zarr's own listing
fails on any codec that is not installed, and it reads a lost or cut-off chunk without an error.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import pathlib
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cds_jax.data.cameras import content_digest
from cds_jax.data.readers.log import Column, Log, Stored, check_limits, images, reading
from cds_jax.data.readers.offsets import EPISODE_IDS, episode_columns, read_offsets
from cds_jax.data.readers.options import Options, columns_in
from cds_jax.errors import CdsError, import_extra, listing

_OFFSETS, _GROUP_FILES = "meta/episode_ends", (".zgroup", "zarr.json")
_CHUNKS_PER_READ = 256
_IMAGE_NAME = re.compile(r"(?i)img|image|rgb|depth|pixel|camera")
_VECTOR_NAME = re.compile(r"(?i)data/(next_|new_)?(obs|state|act)|meta/")


def is_zarr_folder(folder: pathlib.Path) -> bool:
    # A copy made with `cp -r store/* ...` lacks the hidden file at the top.
    return any((folder / name).exists() for name in (*_GROUP_FILES, ".zarray", _OFFSETS))


def groups_in(archive: zipfile.ZipFile) -> list[str]:
    """The folders of the archive that are zarr groups, the outermost first."""
    names = [name for name in archive.namelist() if name.rpartition("/")[2] in _GROUP_FILES]
    return sorted({name[: name.rfind("/") + 1] for name in names}, key=len)


@dataclasses.dataclass
class _Store:
    """The files of the top group, and zarr's function that opens an array by its path there."""

    root: pathlib.Path | zipfile.Path
    open_array: Callable[[str], Any]
    options: Options
    notes: list[str] = dataclasses.field(default_factory=list)

    def columns(self, path: str) -> Iterator[tuple[str, Column]]:
        """Each array at or under `path`. One that zarr cannot open is an error only to use."""
        node: Any = self.root / path
        children = sorted(node.iterdir(), key=str) if node.exists() and node.is_dir() else []
        names, folders = {x.name for x in children}, [x.name for x in children if x.is_dir()]
        has_chunks = any(re.fullmatch(r"c|[\d.]+", name) for name in names)
        if names and ".zgroup" not in names and (has_chunks or not folders):
            yield path, self._column(path)
            return
        check_limits(columns=len(folders), depth=path.count("/"))
        for folder in folders:
            yield from self.columns(f"{path}/{folder}")

    def _column(self, path: str) -> Column:
        try:
            array = self.open_array(path)
            if array.dtype.kind not in "biuf" or "pickle" in str(array.metadata).lower():
                raise ValueError("objects and pickles can run code")
        except Exception as error:  # Codecs raise any type.
            return Column.refused(f"{path} is not decoded ({error}). Save it as plain numbers.")
        return Column(array.shape, array.dtype, functools.partial(self._read, path, array))

    def absent_chunks(self, path: str, array: Any, rows: slice) -> Iterator[tuple[int, str]]:
        """The first row and the file of each that has some of these rows."""
        chunks = array.shards or array.chunks
        is_blosc = not array.shards and "blosc" in str(array.compressors[-1:]).lower()
        grid = [range(-(-size // chunk)) for size, chunk in zip(array.shape, chunks, strict=True)]
        grid[0] = range(rows.start // chunks[0], -(-rows.stop // chunks[0]))
        for index in itertools.product(*grid):
            key = f"{path}/{array.metadata.encode_chunk_key(index)}"
            if not (self.root / key).is_file():
                yield index[0] * chunks[0], key
            elif is_blosc:  # It trusts the length in its header, and reads past a shorter chunk.
                content = (self.root / key).read_bytes()
                if len(content) < max(16, int.from_bytes(content[12:16], "little")):
                    raise CdsError(f"the chunk {key} is cut short. Copy or download it again.")

    def _read(self, path: str, array: Any) -> np.ndarray:
        self.options.check_size(math.prod(array.chunks) * array.dtype.itemsize)
        if absent := list(self.absent_chunks(path, array, slice(0, array.shape[0]))):
            problem = (
                f"{path} has chunks that are missing, the first from row {absent[0][0]:,} on: "
                f"{listing([file for _, file in absent], 3)}. If they were lost, copy the store "
                "again. zarr also stores no chunk of zeros, unless write_empty_chunks is set."
            )
            vectors = columns_in({r: self.options.keys.get(r) for r in ("observations", "actions")})
            is_vector = math.prod(array.shape[1:]) > 1 or path.removeprefix("data/") in vectors
            if is_vector or _VECTOR_NAME.match(path):  # A sparse reward or a flag has such chunks.
                raise CdsError(problem)
            self.notes.append(f"{problem} They were read as the fill value.")
        # The library makes a task for each chunk at once, which can outweigh the data.
        values, rows = np.empty(array.shape, array.dtype), _CHUNKS_PER_READ * array.chunks[0]
        for top in range(0, len(values), rows):
            values[top : top + rows] = array[top : top + rows]
        return values


def _open(path: pathlib.Path, options: Options, stack: contextlib.ExitStack) -> _Store:
    """An archive may hold the store at its top, or inside folders as `zip -r` leaves it."""
    zarr = import_extra("zarr", "zarr", "Reading zarr")
    import_extra("zarr.api", "zarr", "Reading zarr")  # Only zarr 3 has it.
    if path.is_dir():
        return _Store(path, lambda name: zarr.open_array(path / name, mode="r"), options)
    prefix, *inner = groups_in(archive := stack.enter_context(zipfile.ZipFile(path)))
    if other := next((group for group in inner if not group.startswith(prefix)), None):
        raise CdsError(f"it holds several stores, such as {prefix} and {other}. Unpack it.")
    backend = zarr.storage.ZipStore(path, mode="r")
    group = zarr.open_group(backend, path=prefix, mode="r", use_consolidated=False)
    stack.callback(backend.close)
    return _Store(zipfile.Path(archive, prefix), group.__getitem__, options)


def _read_frames(path: pathlib.Path, key: str, options: Options, rows: slice) -> np.ndarray:
    with contextlib.ExitStack() as stack:
        array = (store := _open(path, options, stack)).open_array(key)
        for _, file in store.absent_chunks(key, array, rows):
            raise CdsError(f"the chunk {file} of {path} is missing. Copy or download it again.")
        return array[rows]


def _stored_frames(path: pathlib.Path, key: str, store: _Store) -> Stored:
    array = store.open_array(key)
    store.options.check_size(math.prod(array.chunks) * array.dtype.itemsize)
    identify = functools.cache(lambda: content_digest(path / key if path.is_dir() else path) + key)
    return Stored(
        functools.partial(_read_frames, path, key, store.options), identify, array.chunks[0]
    )


def _is_image(name: str, column: Column) -> bool:
    """By shape too, since Push-T keeps its images as floats."""
    if len(column.shape) == 3 or column.problem:
        return column.dtype == np.uint8 or bool(_IMAGE_NAME.search(name))
    return len(column.shape) > 3


def read_zarr(path: pathlib.Path, options: Options, stack: contextlib.ExitStack) -> Log:
    with reading("it as zarr"):
        store = _open(path, options, stack)
        offsets, arrays = dict(store.columns(_OFFSETS)).get(_OFFSETS), list(store.columns("data"))
    if not offsets:
        raise CdsError(
            f"it is a zarr store without {_OFFSETS}, so not in Diffusion Policy's layout. Name "
            "the folder that holds data and meta, or read it yourself and pass a dict of arrays."
        )
    if not (stops := read_offsets(_OFFSETS, offsets, options)).any():
        raise CdsError("it holds no episodes.")
    columns, left_out = episode_columns(stops), []
    for key, column in arrays:
        is_image = _is_image(name := key.removeprefix("data/"), column)
        if is_image and (options.cameras is True or name in (options.cameras or ())):
            if column.problem:
                raise CdsError(column.problem)
            stored = _stored_frames(path.absolute(), key, store)
            columns[name] = dataclasses.replace(column, stored=stored)
        elif is_image:
            left_out.append(name)
            if name in (*columns_in(options.keys), *options.infos):
                columns[name] = images(name)
        elif column.shape and column.shape[0] != stops[-1] and not column.problem:
            columns[name] = Column.refused(
                f"{key} has {column.shape[0]:,} rows, but {_OFFSETS} ends at {stops[-1]:,}. "
                "The recording may have been interrupted: cut both to the last whole episode."
            )
        else:
            columns.setdefault(name, column)
    if left_out:
        store.notes.append(f"Images were left out: {listing(left_out)}. `cameras` reads them.")
    keys = options.keys_over({"episode": EPISODE_IDS})
    return Log({"": columns}, store.notes, is_table=True, keys=keys)
