"""Minari datasets on this machine. Nothing is downloaded and no environment is made."""

import contextlib
import dataclasses
import functools
import json
import math
import os
import pathlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset

from cds_jax.data.cameras import content_digest
from cds_jax.data.readers.arrow import leaves, to_column
from cds_jax.data.readers.cameras import decode_image
from cds_jax.data.readers.hdf5 import read_hdf5
from cds_jax.data.readers.log import Column, Log, Stored, check_count, images, reading
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError

_ID = re.compile(r"(?:[-\w]+/)*[-\w]+-v\d+")
_DISCRETE = ("Discrete", "MultiDiscrete", "MultiBinary")
_HDF5, _METADATA = "main_data.hdf5", "metadata.json"


def folder_of_id(name: str) -> pathlib.Path | None:
    """Where Minari keeps the dataset `name`, or None if that is no Minari id."""
    if not _ID.fullmatch(name):
        return None
    root = os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets")
    folder = pathlib.Path(root).expanduser() / name
    if not folder.is_dir():
        raise CdsError(
            f"there is no such file, and no such Minari dataset in {root}. "
            f"To fetch one, run: minari download {name}"
        )
    return folder


def data_folder(folder: pathlib.Path) -> pathlib.Path | None:
    """The folder with the episodes, if `folder` is a Minari dataset or its data folder."""
    for data in (folder / "data", folder):
        if (data / _HDF5).is_file() or ((data / _METADATA).is_file() and (data / "0").is_dir()):
            return data
    return None


def _spaces(space: Mapping[str, Any], path: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The innermost spaces of a serialised space, by the names of their columns."""
    inner = space.get("subspaces")
    if inner is None:
        yield path, space
        return
    for key, subspace in inner.items() if isinstance(inner, dict) else enumerate(inner):
        yield from _spaces(subspace, f"{path}/{key}")


def _is_image(space: Mapping[str, Any]) -> bool:
    return space.get("dtype") == "uint8" and len(space.get("shape", ())) > 1


def _arrow_arrays(folder: pathlib.Path) -> Iterator[tuple[str, pa.Array]]:
    """Minari's own reader takes each batch of rows for an episode, and so loses some."""
    files = sorted(folder.glob("part-*"))
    table = pyarrow.dataset.dataset(files, format=files[0].suffix[1:]).to_table(use_threads=False)
    for field, values in zip(table.column_names, table.columns, strict=True):
        yield from leaves(field, values.combine_chunks())


def _arrow_rows(folder: pathlib.Path, name: str, rows: slice) -> np.ndarray:
    array = dict(_arrow_arrays(folder))[name][rows]
    return array.to_numpy(False) if array.type == pa.binary() else to_column(name, array).read()


def _arrow_episode(folder: pathlib.Path, spaces: Mapping[str, Any]) -> Iterator[tuple[str, Column]]:
    for name, array in _arrow_arrays(folder):
        if _is_image(spaces.get(name, {})):
            read = functools.partial(_arrow_rows, folder, name)
            stored = Stored(read, lambda name=name: content_digest(folder) + name)  # type: ignore[misc]
            yield name, dataclasses.replace(images(name), shape=(len(array),), stored=stored)
            continue
        column = to_column(name, array)
        if "shape" in spaces.get(name, ()) and not column.problem:
            column = Column.of(column.read().reshape(len(array), *spaces[name]["shape"]))
        # The last row holds only the final observation.
        yield name, column if name.startswith(("observations", "infos")) else column.rows(slice(-1))


def _decoded(stored: Stored, shape: Sequence[int], rows: slice) -> np.ndarray:
    """Larger images are stored as JPEG, unless the dataset was written without it."""
    cells = stored.read(rows)
    if cells.dtype != object and cells[0].size == math.prod(shape):
        return cells.reshape(-1, *shape)
    frames = np.array([decode_image(bytes(cell)) for cell in cells])
    return frames[..., 0] if len(shape) == 2 else frames


def _camera(name: str, column: Column, shape: Sequence[int]) -> Column:
    assert column.stored is not None
    stored = column.stored._replace(read=functools.partial(_decoded, column.stored, shape))
    frames = column.shape[0], *shape
    return dataclasses.replace(images(name), shape=frames, dtype=np.dtype("u1"), stored=stored)


def read_minari(data: pathlib.Path, options: Options, stack: contextlib.ExitStack) -> Log:
    with reading("it as a Minari dataset"):
        metadata = json.loads(path.read_bytes()) if (path := data / _METADATA).exists() else {}
        spaces: dict[str, Mapping[str, Any]] = {}
        for name in ("observation", "action"):
            spaces |= _spaces(json.loads(metadata.get(f"{name}_space", "{}")), f"{name}s")
        if (data / _HDF5).is_file():
            parts = read_hdf5(data / _HDF5, options, stack).parts
        else:
            options.check_size(sum(file.stat().st_size for file in data.glob("*/*")))
            ids = sorted({int(file.parent.name) for file in data.glob("[0-9]*/part-*")})
            parts = {
                f"episode_{i}": dict(_arrow_episode(data.absolute() / str(i), spaces)) for i in ids
            }
        steps = sum(part["rewards"].shape[0] for part in parts.values())
        check_count("episodes", len(parts), metadata.get("total_episodes"), _METADATA)
        check_count("steps", steps, metadata.get("total_steps"), _METADATA)
    # Images may be stored as JPEG bytes, which would pass for a vector of numbers.
    shapes = {name: space["shape"] for name, space in spaces.items() if _is_image(space)}
    parts = {
        label: {x: _camera(x, c, shapes[x]) if x in shapes else c for x, c in part.items()}
        for label, part in parts.items()
    }
    choices = frozenset(name for name, x in spaces.items() if x.get("type") in _DISCRETE)
    return Log(parts, choices=choices)
