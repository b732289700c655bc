"""The arrays of a zarr store (format 2 or 3, a folder or a zip archive), as unread columns.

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

from cds_jax.data.readers.log import Column, check_limits, reading
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError, import_extra

_GROUP_FILES = (".zgroup", "zarr.json")
_CHUNKS_PER_READ = 256


def is_zarr_folder(folder: pathlib.Path) -> bool:
    # A copy made with `cp -r store/* ...` lacks the hidden file at the top.
    return any((folder / name).exists() for name in (*_GROUP_FILES, ".zarray", "meta/episode_ends"))


def _groups_in(archive: zipfile.ZipFile) -> list[str]:
    """The folders of the archive that are zarr groups, the outermost first."""
    names = [name for name in archive.namelist() if name.rpartition("/")[2] in _GROUP_FILES]
    return sorted({name[: name.rfind("/") + 1] for name in names}, key=len)


def is_zarr_zip(path: pathlib.Path) -> bool:
    with reading("it as a zip archive"), zipfile.ZipFile(path) as archive:
        return bool(_groups_in(archive))


@dataclasses.dataclass
class Store:
    """An open store.

    Attributes:
        root: Its top group, to look at its files.
        open_array: zarr's function, for a path in this store.
        absent: For each array that was read, the first row and the file of every absent chunk.
    """

    root: pathlib.Path | zipfile.Path
    open_array: Callable[[str], Any]
    options: Options
    absent: dict[str, list[tuple[int, str]]] = dataclasses.field(default_factory=dict)

    def columns(self, path: str) -> Iterator[tuple[str, Column]]:
        """Each array at or under `path`. One that zarr cannot open is an error only to use."""
        check_limits(depth=path.count("/"))
        node = self.root / path
        children: list[Any] = (
            sorted(node.iterdir(), key=str) if node.exists() and node.is_dir() else []
        )
        names = {child.name for child in children}
        has_chunks = ".zgroup" not in names and any(re.fullmatch(r"c|[\d.]+", x) for x in names)
        folders = [child for child in children if child.is_dir()]
        if has_chunks or (names and not folders and ".zgroup" not in names):
            yield path, self._column(path)
            return
        check_limits(columns=len(folders))
        for child in folders:
            yield from self.columns(f"{path}/{child.name}")

    def _column(self, path: str) -> Column:
        try:
            array = self.open_array(path)
            if array.dtype.kind not in "biuf" or "pickle" in str(array.metadata).lower():
                raise ValueError("objects and pickles can run code")
        except Exception as error:  # Codecs raise any type.
            return Column.refused(f"{path} is not decoded ({error}). Save it as plain numbers.")
        return Column(array.shape, array.dtype, functools.partial(self._read, path, array))

    def _read(self, path: str, array: Any) -> np.ndarray:
        self.options.check_size(math.prod(array.chunks) * array.dtype.itemsize)
        chunks, self.absent[path] = array.shards or array.chunks, []
        is_blosc = not array.shards and "blosc" in str(array.compressors[-1:]).lower()
        grid = [range(-(-size // chunk)) for size, chunk in zip(array.shape, chunks, strict=True)]
        for index in itertools.product(*grid):
            key = f"{path}/{array.metadata.encode_chunk_key(index)}"
            if not (self.root / key).is_file():
                self.absent[path].append((index[0] * chunks[0], key))
            elif is_blosc:  # It trusts the length in its header, and reads past a shorter chunk.
                content = (self.root / key).read_bytes()
                if len(content) < max(16, int.from_bytes(content[12:16], "little")):
                    raise CdsError(f"the chunk {key} is cut short. Copy or download it again.")

        # The library makes a task for each chunk at once, which can outweigh the data.
        values, rows = np.empty(array.shape, array.dtype), _CHUNKS_PER_READ * array.chunks[0]
        for top in range(0, len(values), rows):
            values[top : top + rows] = array[top : top + rows]
        return values


@contextlib.contextmanager
def open_store(path: pathlib.Path, options: Options) -> Iterator[Store]:
    """An archive may hold the store at its top, or inside folders as `zip -r` leaves it."""
    zarr = import_extra("zarr", "zarr", "Reading zarr")
    import_extra("zarr.api", "zarr", "Reading zarr")  # Only zarr 3 has it.
    if path.is_dir():
        yield Store(path, lambda name: zarr.open_array(path / name, mode="r"), options)
        return
    with zipfile.ZipFile(path) as archive:
        prefix, *inner = _groups_in(archive)
        if other := next((group for group in inner if not group.startswith(prefix)), None):
            raise CdsError(f"it holds several stores, such as {prefix} and {other}. Unpack it.")
        backend = zarr.storage.ZipStore(path, mode="r")
        group = zarr.open_group(backend, path=prefix, mode="r", use_consolidated=False)
        with contextlib.closing(backend):
            yield Store(zipfile.Path(archive, prefix), group.__getitem__, options)
