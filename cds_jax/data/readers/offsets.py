"""Per-step columns for formats that store where each episode stops as an offset."""

import numpy as np

from cds_jax.data.readers.log import Column
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError

EPISODE_IDS, EPISODE_ENDS = "episode_index", "episode_ends"


def read_offsets(name: str, column: Column, options: Options) -> np.ndarray:
    """Reads a list of row numbers that never fall."""
    options.check_size(column.nbytes)
    values = column.load(name)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or (values % 1 != 0).any():
        raise CdsError(
            f"{name!r} holds {values.dtype} values of shape {values.shape}. Save it as a list of "
            "whole numbers: the row that follows each episode."
        )
    offsets = values.astype(np.int64)
    if (falls := np.diff(offsets, prepend=0) < 0).any():
        entry = int(np.argmax(falls))
        raise CdsError(
            f"{name!r} falls to {offsets[entry]:,} in entry {entry}. It must hold the row that "
            "follows each episode, which is the running sum of their lengths."
        )
    return offsets


def on_last_steps(stops: np.ndarray, flags: np.ndarray | bool = True) -> Column:
    """A column that has each episode's flag on its last step, and is false elsewhere."""

    def read() -> np.ndarray:
        column = np.zeros(stops[-1], bool)
        column[stops[(np.diff(stops, prepend=0) > 0) & flags] - 1] = True
        return column

    return Column((int(stops[-1]),), np.dtype(bool), read)


def episode_columns(stops: np.ndarray) -> dict[str, Column]:
    """Each step's episode and whether it is the last, from the row that follows each episode."""
    ids, lengths = np.arange(len(stops), dtype=np.int32), np.diff(stops, prepend=0)
    return {
        EPISODE_IDS: Column((int(stops[-1]),), ids.dtype, lambda: np.repeat(ids, lengths)),
        EPISODE_ENDS: on_last_steps(stops),
    }
