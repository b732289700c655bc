"""Minari datasets on this machine. Nothing is downloaded and no environment is made."""

import contextlib
import dataclasses
import json
import math
import os
import pathlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from cds_jax.data.readers.arrays import columns_of
from cds_jax.data.readers.hdf5 import open_hdf5
from cds_jax.data.readers.log import Log, Options, images, reading
from cds_jax.errors import CdsError, import_extra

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


def _as_dicts(value: Any) -> Any:
    if isinstance(value, tuple):
        value = dict(enumerate(value))
    return {k: _as_dicts(v) for k, v in value.items()} if isinstance(value, dict) else value


def _read_arrow(data: pathlib.Path, metadata: Mapping[str, Any], width: int) -> Log:
    # Without the spaces, minari would import and make the environment that the metadata names.
    if not width:
        raise CdsError(f"its {_METADATA} lacks the observation or action space. Save it again.")
    import_extra("pyarrow", "tables", "A Minari dataset in Arrow format")
    storage = import_extra("minari.dataset.minari_storage", "minari", "A Minari dataset in Arrow")
    episodes = storage.MinariStorage.read(data).get_episodes(range(metadata["total_episodes"]))
    return Log({f"episode_{e['id']}": columns_of(_as_dicts(e)) for e in episodes})


@contextlib.contextmanager
def open_minari(data: pathlib.Path, options: Options) -> Iterator[Log]:
    """HDF5 storage is read directly, which checks links and sizes first; Arrow through minari."""
    with contextlib.ExitStack() as stack:
        with reading("it as a Minari dataset"):
            path = data / _METADATA
            metadata = json.loads(path.read_bytes()) if path.exists() else {}
            spaces: dict[str, Mapping[str, Any]] = {}
            if {"observation_space", "action_space"} <= metadata.keys():
                for name in ("observation", "action"):
                    spaces |= _spaces(json.loads(metadata[f"{name}_space"]), f"{name}s")
            if (data / _HDF5).is_file():
                log = stack.enter_context(open_hdf5(data / _HDF5, options))
            else:
                width = sum(math.prod(space.get("shape", ())) for space in spaces.values())
                stored = sum(file.stat().st_size for file in data.glob("*/*"))
                options.check_size(max(stored, 4 * width * metadata["total_steps"]))
                log = _read_arrow(data, metadata, width)
        if len(log.parts) < metadata.get("total_episodes", 0):
            raise CdsError(
                f"it holds {len(log.parts):,} of its {metadata['total_episodes']:,} episodes. "
                "Save or download it again."
            )
        # Images are stored as JPEG bytes, which would pass for a vector of numbers.
        refused = {
            name: images(name)
            for name, space in spaces.items()
            if space.get("dtype") == "uint8" and len(space.get("shape", ())) > 1
        }
        parts = {label: {**columns, **refused} for label, columns in log.parts.items()}
        choices = frozenset(name for name, x in spaces.items() if x.get("type") in _DISCRETE)
        yield dataclasses.replace(log, parts=parts, choices=choices)
