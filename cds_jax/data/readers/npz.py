"""NumPy archives: one file for a whole log, or a folder with one for each episode."""

import contextlib
import functools
import pathlib
import zipfile
from collections.abc import Sequence

import numpy as np

from cds_jax.data.readers.imitation import is_imitation, read_imitation
from cds_jax.data.readers.log import Column, Log, check_limits, naming, reading
from cds_jax.data.readers.options import Options, columns_in
from cds_jax.errors import CdsError

_OGBENCH = {"observations", "actions", "terminals", "qpos", "qvel"}


def _read(path: pathlib.Path, archive: zipfile.ZipFile, member: str) -> np.ndarray:
    # The files of a folder are closed between reads, since there may be thousands.
    opened = contextlib.nullcontext(archive) if archive.fp else zipfile.ZipFile(path)
    with opened as archive, archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _list_columns(path: pathlib.Path, archive: zipfile.ZipFile) -> dict[str, Column]:
    """Reads the header of each array, and none of the data."""
    columns, members = {}, [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise CdsError(
            "it is a zip archive without NumPy arrays. Unpack it, save a spreadsheet as CSV, or "
            "save tensors with np.savez."
        )
    check_limits(columns=len(members))
    for member in members:
        with archive.open(member) as stream:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
        name = member.removesuffix(".npy")
        columns[name] = Column(shape, dtype, functools.partial(_read, path, archive, member))
        if dtype.hasobject:
            columns[name] = Column.refused(
                f"{name!r} is pickled, and pickles are never loaded because they can run code. "
                "Save it as one rectangular array of numbers."
            )
    return columns


def read_npz(path: pathlib.Path, options: Options, stack: contextlib.ExitStack) -> Log:
    with reading("it as .npz"):
        columns = _list_columns(path, stack.enter_context(zipfile.ZipFile(path)))
    if is_imitation(columns):
        return read_imitation(columns, options)
    if columns.keys() - {"button_states"} != _OGBENCH or "terminals" in columns_in(options.keys):
        return Log({"": columns})
    note = "It holds OGBench's arrays, in which 'terminals' marks time limits."
    return Log({"": columns}, [note], keys=options.keys_over({"timeouts": "terminals"}))


def read_npz_episodes(paths: Sequence[pathlib.Path], options: Options) -> Log:
    parts = {}
    for path in paths:
        with naming(path.name), contextlib.ExitStack() as stack:
            parts[path.name] = (log := read_npz(path, options, stack)).parts[""]
            if log.keys and "acts" in parts[path.name]:
                raise CdsError(
                    "it holds imitation's trajectories, not one episode. Name the file, or "
                    f"several with a pattern: {str(path.with_name('*.npz'))!r}."
                )
    return Log(parts)
