"""Finds the episodes in the data files of a LeRobot dataset, and reads their columns."""

import contextlib
import dataclasses
import pathlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cds_jax.data.readers.lerobot_metadata import INFO, Metadata
from cds_jax.data.readers.log import Column, Columns, Options, Tally, naming, reading
from cds_jax.data.readers.parquet import open_parquet
from cds_jax.errors import CdsError


@dataclasses.dataclass(frozen=True)
class Episode:
    """One episode.

    Attributes:
        index: Its `episode_index`.
        file: The data file that holds it.
        offset: The number of frames in the files before that one.
        rows: Its rows in that file, in the order of `frame_index`.
        tasks: The values of `task_index` in those rows.
    """

    index: int
    file: str
    offset: int
    rows: np.ndarray
    tasks: frozenset[int]

    @property
    def label(self) -> str:
        return f"{self.file}, episode {self.index}"


def _read(columns: Columns, name: str, options: Options) -> np.ndarray:
    if name not in columns:
        raise CdsError(f"it has no {name!r}, which {INFO} lists. Copy or download it again.")
    return columns[name].load(name, options)


@dataclasses.dataclass(frozen=True)
class Frames:
    """The data files of one dataset. Each is open only while it is read: there may be thousands."""

    folder: pathlib.Path
    metadata: Metadata
    options: Options

    @contextlib.contextmanager
    def _open(self, file: str) -> Iterator[Columns]:
        # Images that are stored in the file stay there, and do not count against the limit.
        has_images = any(feature.dtype == "image" for feature in self.metadata.features.values())
        limit = self.options.max_bytes + has_images * 2 * (self.folder / file).stat().st_size
        options = dataclasses.replace(self.options, max_bytes=limit, tally=Tally())
        with naming(file), open_parquet(self.folder / file, options) as log:
            yield log.parts[""]

    def _counters(self, file: str) -> list[np.ndarray]:
        """The episode, the frame and the task of each row. Without a column, all are 0."""
        with self._open(file) as columns:
            rows = max(column.shape[0] for column in columns.values())
            if (listed := self.metadata.files[file]) not in (None, rows):
                raise CdsError(
                    f"it has {rows:,} frames, but the metadata lists {listed:,} for it. "
                    "Copy or download the dataset again."
                )
            self.options.check_size(8 * rows)
            with reading("its indices"):
                return [
                    _read(columns, name, self.options).reshape(rows).astype(np.int64)
                    if name in columns or name in self.metadata.features
                    else np.zeros(rows, np.int64)
                    for name in ("episode_index", "frame_index", "task_index")
                ]

    def episodes(self) -> list[Episode]:
        """As the data files have them, which is what LeRobot itself trains on."""
        episodes, offset = [], 0
        for file in self.metadata.files:
            ids, frames, tasks = self._counters(file)
            order = np.lexsort((frames, ids)).astype(np.min_scalar_type(len(ids)))
            for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
                own_tasks = frozenset(np.unique(tasks[rows]).tolist())
                episodes.append(Episode(int(ids[rows[0]]), file, offset, rows, own_tasks))
            offset += len(ids)
        if None in self.metadata.files.values() and offset < self.metadata.total_frames:
            raise CdsError(
                f"its data files hold {offset:,} of the {self.metadata.total_frames:,} frames in "
                f"{INFO}, so some are missing. Copy or download the dataset again."
            )
        return episodes

    def _allocate(self, columns: Columns, names: Sequence[str], rows: int) -> dict[str, np.ndarray]:
        found = {name: columns.get(name, Column.refused("")) for name in names}
        self.options.check_size(
            rows * sum(column.width * max(column.dtype.itemsize, 4) for column in found.values())
        )
        return {name: np.empty((rows, *c.shape[1:]), c.dtype) for name, c in found.items()}

    def read(self, episodes: Sequence[Episode], names: Sequence[str]) -> Mapping[str, np.ndarray]:
        """The named columns of these episodes, one episode after another."""
        by_file: dict[str, list[np.ndarray]] = {}
        for episode in episodes:
            by_file.setdefault(episode.file, []).append(episode.rows)
        total, top = sum(len(episode.rows) for episode in episodes), 0
        arrays: dict[str, np.ndarray] = {}
        for file, pieces in by_file.items():
            with self._open(file) as columns:
                arrays = arrays or self._allocate(columns, names, total)
                for name in names:
                    values = _read(columns, name, self.options)
                    arrays[name] = _copy(name, values, pieces, arrays[name], top)
            top += sum(map(len, pieces))
        return arrays


def _copy(
    name: str, values: np.ndarray, pieces: Sequence[np.ndarray], target: np.ndarray, top: int
) -> np.ndarray:
    """Puts the rows `pieces` of `values` into `target` from `top` on, widening it if need be."""
    if values.shape[1:] != target.shape[1:]:
        raise CdsError(
            f"{name!r} has shape {values.shape[1:]}, but {target.shape[1:]} in the first file. "
            "Every frame needs the same shape."
        )
    with reading(repr(name)):
        target = target.astype(np.result_type(target, values), copy=False)
    for rows in pieces:
        target[top : top + len(rows)] = values[rows]
        top += len(rows)
    return target
