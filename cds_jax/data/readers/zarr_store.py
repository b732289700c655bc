"""The arrays of a zarr store (format 2 or 3, a folder or a zip archive), as unread columns."""

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import pathlib
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cds_jax.data.readers.log import Column, Options, reading
from cds_jax.errors import CdsError, import_extra

Node = pathlib.Path | zipfile.Path

# Codecs that turn bytes into numbers and nothing else. Others may unpickle.
_CODECS = re.compile(
    r"(numcodecs\.)?(blosc|zstd|gzip|zlib|lz4|bz2|lzma|bytes|endian|transpose|sharding_indexed|"
    r"crc32c?|adler32|fletcher32|shuffle|delta|fixedscaleoffset|quantize|bitround|packbits|astype)"
)
_NUMBER_TYPES = re.compile(r"[<>|=]?[biuf]\d|bool|u?int\d+|float\d+")
_GROUP_FILES = (".zgroup", "zarr.json")
_CHUNKS_PER_READ = 256


def is_zarr_folder(folder: pathlib.Path) -> bool:
    # A copy made with `cp -r store/* ...` lacks the hidden file at the top.
    marks = (*_GROUP_FILES, ".zarray", "meta/episode_ends")
    return any((folder / name).exists() for name in marks)


def _groups_in(archive: zipfile.ZipFile) -> list[str]:
    """The folders of the archive that are zarr groups, the outermost first."""
    names = [name for name in archive.namelist() if name.rpartition("/")[2] in _GROUP_FILES]
    return sorted({name[: name.rfind("/") + 1] for name in names}, key=len)


def is_zarr_zip(path: pathlib.Path) -> bool:
    with reading("it as a zip archive"), zipfile.ZipFile(path) as archive:
        return bool(_groups_in(archive))


def _codecs(metadata: Mapping[str, Any]) -> Iterator[str]:
    """The names of an array's codecs, in the order in which they encode."""
    for codec in [*(metadata.get("filters") or ()), metadata.get("compressor")]:
        if codec:
            yield codec["id"]
    for codec in [*metadata.get("codecs", ()), *metadata.get("index_codecs", ())]:
        if isinstance(codec, str):
            yield codec
        else:
            yield from _codecs(codec.get("configuration", {}))
            yield codec["name"]


def _is_whole_blosc(chunk: Node) -> bool:
    """Blosc trusts the length in its header, and decodes whatever lies past a shorter chunk."""
    content = chunk.read_bytes()
    return len(content) >= max(16, int.from_bytes(content[12:16], "little"))


@dataclasses.dataclass
class Store:
    """An open store.

    Attributes:
        root: Its top group, to look at its files.
        backend: The same for the zarr library, which finds that group at `prefix`.
        absent: For each array that was read, the first row and the file of every absent chunk.
    """

    root: Node
    backend: Any
    prefix: str
    options: Options
    absent: dict[str, list[tuple[int, str]]] = dataclasses.field(default_factory=dict)

    def arrays(self, path: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
        """The metadata of each array at or under `path`.

        It is read here because the zarr library loads the codecs of any array that it lists.
        """
        node = self.root / path
        for name in ("zarr.json", ".zarray"):
            if (node / name).is_file():
                with reading(f"{path}/{name}"):
                    metadata = json.loads((node / name).read_bytes())
                    is_array = metadata.get("node_type") != "group"
                if is_array:
                    yield path, metadata
                    return
        children: list[Node] = [*node.iterdir()] if node.exists() and node.is_dir() else []
        is_group = any((node / name).is_file() for name in _GROUP_FILES)
        if not is_group and any(re.fullmatch(r"c|[\d.]+", child.name) for child in children):
            raise CdsError(f"{path} has chunks but no .zarray or zarr.json. Copy the store again.")
        for child in sorted(children, key=str):
            if child.is_dir():
                yield from self.arrays(f"{path}/{child.name}")

    def column(self, path: str, metadata: Mapping[str, Any]) -> Column:
        """An array that holds objects keeps its shape, and is an error to use."""
        with reading(f"the metadata of {path}"):
            shape = tuple(map(int, metadata["shape"]))
            dtype = metadata.get("dtype") or metadata["data_type"]
            unsafe = [name for name in _codecs(metadata) if not _CODECS.fullmatch(name)]
            if not unsafe and _NUMBER_TYPES.fullmatch(str(dtype)):
                return Column(shape, np.dtype(dtype), functools.partial(self._read, path, metadata))
        found = f"is encoded with {unsafe[0]!r}" if unsafe else f"holds {dtype} values"
        problem = (
            f"{path} {found}. Only plain numbers are decoded, since objects and pickles can run "
            "code. Save it as an array of numbers."
        )
        return dataclasses.replace(Column.refused(problem), shape=shape)

    def _read(self, path: str, metadata: Mapping[str, Any]) -> np.ndarray:
        array = _zarr().open_array(
            self.backend, path=self.prefix + path, mode="r", zarr_format=metadata["zarr_format"]
        )
        chunks = array.shards or array.chunks
        self.options.check_size(math.prod(array.chunks) * array.dtype.itemsize)
        is_blosc = any("blosc" in name for name in list(_codecs(metadata))[-1:])
        grid = [range(-(-size // chunk)) for size, chunk in zip(array.shape, chunks, strict=True)]
        self.absent[path] = []
        for index in itertools.product(*grid):
            key = f"{path}/{array.metadata.encode_chunk_key(index)}"
            if not (self.root / key).is_file():
                self.absent[path].append((index[0] * chunks[0], key))
            elif is_blosc and not _is_whole_blosc(self.root / key):
                raise CdsError(f"the chunk {key} is cut short. Copy or download it again.")

        # The library makes a task for each chunk at once, which can outweigh the data.
        values, rows = np.empty(array.shape, array.dtype), _CHUNKS_PER_READ * array.chunks[0]
        for top in range(0, len(values), rows):
            values[top : top + rows] = array[top : top + rows]
        return values


def _zarr() -> Any:
    zarr = import_extra("zarr", "zarr", "Reading zarr")
    if int(zarr.__version__.split(".")[0]) < 3:
        raise CdsError(
            f"reading it needs zarr 3, but {zarr.__version__} is installed. "
            'In a checkout of cds-jax, run: pip install ".[zarr]"'
        )
    return zarr


@contextlib.contextmanager
def open_store(path: pathlib.Path, options: Options) -> Iterator[Store]:
    """An archive may hold the store at its top, or inside folders as `zip -r` leaves it."""
    storage = _zarr().storage
    if path.is_dir():
        yield Store(path, storage.LocalStore(path, read_only=True), "", options)
        return
    with zipfile.ZipFile(path) as archive:
        prefix, *inner = _groups_in(archive)
        if other := next((group for group in inner if not group.startswith(prefix)), None):
            raise CdsError(f"it holds several stores, such as {prefix} and {other}. Unpack it.")
        backend = storage.ZipStore(path, mode="r")
        with reading("it as zarr"):  # This opens the backend, which cannot be closed otherwise.
            _zarr().open_group(backend, path=prefix, mode="r", use_consolidated=False)
        with contextlib.closing(backend):
            yield Store(zipfile.Path(archive, prefix), backend, prefix, options)
