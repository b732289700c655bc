"""Tells a source's format from its content, and opens it."""

import itertools
import json
import pathlib
import re
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import h5py

from cds_jax.data.images.dataset import shard_paths
from cds_jax.data.readers import lerobot_metadata, minari_folder, zarr_store
from cds_jax.data.readers.arrays import read_arrays
from cds_jax.data.readers.arrow import read_parquet
from cds_jax.data.readers.csv_table import read_csv
from cds_jax.data.readers.hdf5 import read_hdf5
from cds_jax.data.readers.image_shards import read_shards
from cds_jax.data.readers.lerobot import read_lerobot
from cds_jax.data.readers.log import Log, natural_order, reading
from cds_jax.data.readers.npz import read_npz, read_npz_episodes
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError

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


def _refuse_tfrecord(path: pathlib.Path) -> None:
    if ".tfrecord" in path.name.lower():
        raise CdsError(f"it is in TFRecord format, as RLDS is, which needs TensorFlow. {_RECIPE}")


def _open_folder(folder: pathlib.Path, options: Options, stack: ExitStack) -> Log:
    if lerobot_metadata.is_lerobot(folder):
        return read_lerobot(folder, options)
    if zarr_store.is_zarr_folder(folder):
        return zarr_store.read_zarr(folder, options, stack)
    if data := minari_folder.data_folder(folder):
        return minari_folder.read_minari(data, options, stack)
    paths = sorted(folder.glob("[!.]*"), key=lambda path: natural_order(path.name))
    if episodes := [path for path in paths if path.suffix.lower() == ".npz"]:
        return read_npz_episodes(episodes, options)
    for path in itertools.islice(folder.rglob("*"), 300):
        _refuse_tfrecord(path)
    raise CdsError(
        "this folder is no Minari, LeRobot or zarr dataset and has no .npz files. Name a file "
        f"in it, or several with a pattern such as {str(folder / '*.csv')!r}."
    )


def _open_file(path: pathlib.Path, options: Options, stack: ExitStack) -> Log:
    with open(path, "rb") as file:
        head = file.read(1024)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return read_hdf5(path, options, stack)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with reading("it as a zip archive"), zipfile.ZipFile(path) as archive:
            read = zarr_store.read_zarr if zarr_store.groups_in(archive) else read_npz
        return read(path, options, stack)
    if head.startswith(b"PAR1"):
        return read_parquet(path, options, stack)
    _refuse_tfrecord(path)
    for start, advice in _MISTAKES.items():
        if re.match(start, head):
            raise CdsError(advice)
    text = head.decode(encoding := json.detect_encoding(head), "replace")  # By the byte-order mark.
    is_binary = len(re.findall(r"[\x00-\x08]", text)) > len(text) / 100 and not options.encoding
    if is_binary or (path.suffix.lower() in _BINARY_SUFFIXES and "\n" not in text.strip()):
        raise CdsError(f"it is damaged, or in none of the formats that can be read: {_FORMATS}.")
    return read_csv(path, options.encoding or encoding, options)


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


def open_source(source: str | Mapping[str, Any], options: Options, stack: ExitStack) -> Log:
    """Opens arrays, a path or a Minari id. The columns can be read until `stack` is closed."""
    if not isinstance(source, str):
        return read_arrays(source)
    try:
        if shard_paths(path := find_path(source)):
            return read_shards(path)
        return (_open_folder if path.is_dir() else _open_file)(path, options, stack)
    except OSError as error:
        raise CdsError(f"cannot open it ({error.strerror or error}).") from error
