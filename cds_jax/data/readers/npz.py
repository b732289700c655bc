"""NumPy archives: one file for a whole log, or a folder with one for each episode."""

import functools
import pathlib
import zipfile
from collections.abc import Mapping, Sequence

import numpy as np

from cds_jax.data.readers.imitation import is_imitation, read_imitation
from cds_jax.data.readers.log import Column, Columns, Log, Options, naming, reading
from cds_jax.errors import CdsError

# In the layout of ExORL and Dreamer, these describe the step that led to a row's observation.
_ARRIVAL_COLUMNS = ("action", "reward", "discount", "is_terminal", "is_last")


def _read(path: pathlib.Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _list_columns(path: pathlib.Path) -> dict[str, Column]:
    """Reads the header of each array, and none of the data."""
    columns = {}
    with reading("it as .npz"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            name = member.removesuffix(".npy")
            if dtype.hasobject:
                columns[name] = Column.refused(
                    f"{name!r} is pickled, and pickles are never loaded because they can run "
                    "code. Save it as one rectangular array of numbers."
                )
            else:
                columns[name] = Column(shape, dtype, functools.partial(_read, path, member))
    if not columns:
        raise CdsError(
            "it is a zip archive without NumPy arrays. Unpack it, save a spreadsheet as CSV, or "
            "save tensors with np.savez."
        )
    return columns


def _starts_with_dummy(columns: Columns, options: Options) -> bool:
    """Whether row 0 pairs the reset's observation with a placeholder action of zeros."""
    if "action" not in columns or not columns.keys() & {"discount", "is_first"}:
        return False
    options.check_size(columns["action"].nbytes)
    actions = columns["action"].load("action")
    return actions.ndim > 0 and len(actions) > 1 and not actions[0].any()


def _drop_dummy(columns: Columns) -> Columns:
    shifted = {
        name: column.rows(slice(1, None)) if name in _ARRIVAL_COLUMNS and column.shape else column
        for name, column in columns.items()
        if name != "is_first"
    }
    if "discount" in shifted and "is_terminal" not in shifted:
        discount = shifted["discount"]
        shifted["is_terminal"] = Column(
            discount.shape, np.dtype(bool), lambda: discount.read() == 0
        )
    return shifted


def _to_log(parts: Mapping[str, Columns], options: Options) -> Log:
    for label, columns in parts.items():
        with naming(label):
            if not _starts_with_dummy(columns, options):
                return Log(parts)
    note = (
        "Each episode opens with an action of zeros, as in ExORL and Dreamer, so actions and "
        "rewards were moved up one row."
    )
    return Log({label: _drop_dummy(columns) for label, columns in parts.items()}, (note,))


def read_npz(path: pathlib.Path, options: Options) -> Log:
    columns = _list_columns(path)
    if is_imitation(columns):
        return read_imitation(columns, options)
    return _to_log({"": columns}, options)


def read_npz_episodes(paths: Sequence[pathlib.Path], options: Options) -> Log:
    parts = {}
    for path in paths:
        with naming(path.name):
            parts[path.name] = _list_columns(path)
            if is_imitation(parts[path.name]):
                raise CdsError(
                    "it holds imitation's trajectories, not one episode. Name the file, or "
                    f"several with a pattern: {str(path.with_name('*.npz'))!r}."
                )
    return _to_log(parts, options)
