"""Tells a source's format from its content, and opens it."""

import contextlib
import itertools
import json
import pathlib
import re
from collections.abc import Mapping
from typing import Any

import h5py

from cds_jax.data.readers import lerobot_metadata, minari_folder, zarr_store
from cds_jax.data.readers.arrays import read_arrays
from cds_jax.data.readers.arrow import open_parquet
from cds_jax.data.readers.csv_table import read_csv
from cds_jax.data.readers.diffusion_policy import open_replay_buffer
from cds_jax.data.readers.hdf5 import open_hdf5
from cds_jax.data.readers.lerobot import read_lerobot
from cds_jax.data.readers.log import Log, natural_order
from cds_jax.data.readers.npz import open_npz, read_npz_episodes
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError

OpenLog = contextlib.AbstractContextManager[Log]

_FORMATS = "HDF5, Minari, LeRobot, zarr, .npz, CSV and Parquet"
_RECIPE = "docs/data-formats.md has a recipe under 'Converting RLDS and RLlib'."

# How files start that people pass by mistake, and what to do about them.
_MISTAKES = {
    rb"\Z": "it is empty. Save or download it again.",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml)": (
        "it is a web page, as a failed download leaves behind. Download it again."
    ),
    rb"version https://git-lfs": "it is a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"\x80[\x02-\x05]": (
        "it is a pickle, and pickles are never loaded because they can run code. "
        "Save its arrays with np.savez."
    ),
    rb"\x93NUMPY": "it is a single .npy array. Save observations and actions with np.savez.",
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd": "it is compressed. Unpack it first.",
    rb"\xd0\xcf\x11\xe0": "it is a spreadsheet. Save it as CSV.",
    rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"': (
        f"it is JSON. Read it yourself and pass a dict of arrays. For RLlib's JSON, {_RECIPE}"
    ),
}
_BINARY_SUFFIXES = (".h5", ".hdf5", ".npz", ".parquet")


def refuse_task(task: str | None) -> None:
    if task is not None:
        raise CdsError("only LeRobot folders have tasks to pick from. Leave out task.")


def _refuse_tfrecord(path: pathlib.Path) -> None:
    if ".tfrecord" in path.name.lower():
        raise CdsError(f"it is in TFRecord format, as RLDS is, which needs TensorFlow. {_RECIPE}")


def _open_folder(folder: pathlib.Path, options: Options) -> OpenLog:
    if zarr_store.is_zarr_folder(folder):
        return open_replay_buffer(folder, options)
    if data := minari_folder.data_folder(folder):
        return minari_folder.open_minari(data, options)
    paths = sorted(folder.glob("[!.]*"), key=lambda path: natural_order(path.name))
    if episodes := [path for path in paths if path.suffix.lower() == ".npz"]:
        return contextlib.nullcontext(read_npz_episodes(episodes, options))
    for path in itertools.islice(folder.rglob("*"), 300):
        _refuse_tfrecord(path)
    raise CdsError(
        "this folder is no Minari, LeRobot or zarr dataset and has no .npz files. Name a file "
        f"in it, or several with a pattern such as {str(folder / '*.csv')!r}."
    )


def _open_file(path: pathlib.Path, options: Options) -> OpenLog:
    with open(path, "rb") as file:
        head = file.read(1024)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return open_hdf5(path, options)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return (open_replay_buffer if zarr_store.is_zarr_zip(path) else open_npz)(path, options)
    if head.startswith(b"PAR1"):
        return open_parquet(path, options)
    _refuse_tfrecord(path)
    for start, advice in _MISTAKES.items():
        if re.match(start, head):
            raise CdsError(advice)
    text = head.decode(encoding := json.detect_encoding(head), "replace")  # By the byte-order mark.
    is_binary = len(re.findall(r"[\x00-\x08]", text)) > len(text) / 100 and not options.encoding
    if is_binary or (path.suffix.lower() in _BINARY_SUFFIXES and "\n" not in text.strip()):
        raise CdsError(f"it is damaged, or in none of the formats that can be read: {_FORMATS}.")
    return contextlib.nullcontext(read_csv(path, options.encoding or encoding, options))


def find_path(source: str) -> pathlib.Path:
    """The file or folder that a path or a Minari id stands for."""
    if "://" in source:
        raise CdsError("addresses are not fetched. Download the file and pass its path.")
    path = pathlib.Path(source).expanduser()
    if source and (path.is_dir() or path.is_file()):
        return path
    if folder := minari_folder.folder_of_id(source):
        return folder
    raise CdsError("there is no such file or folder. Check the path.")


def open_source(source: str | Mapping[str, Any], options: Options) -> OpenLog:
    """Opens arrays, a path or a Minari id. The columns can be read until the context ends."""
    if not isinstance(source, str):
        refuse_task(options.task)
        return contextlib.nullcontext(read_arrays(source))
    try:
        if lerobot_metadata.is_lerobot(path := find_path(source)):
            return contextlib.nullcontext(read_lerobot(path, options))
        refuse_task(options.task)
        return _open_folder(path, options) if path.is_dir() else _open_file(path, options)
    except OSError as error:
        raise CdsError(f"cannot open it ({error.strerror or error}).") from error
