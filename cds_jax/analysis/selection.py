"""Which episodes and frames a task should be trained on, for trainers other than ours."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import ages
from cds_jax.data.likeness import Likeness
from cds_jax.data.prepared import POOL, load_sources
from cds_jax.data.readers.lerobot_metadata import INFO, read_metadata
from cds_jax.data.readers.rows import changes
from cds_jax.data.relabel import relabel
from cds_jax.data.screening import KEPT, OUTLYING, SCORES, Screening, screen
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError, choose
from cds_jax.evaluation.record import RunRecord
from cds_jax.host import one_blas_thread
from cds_jax.storage.paths import AnyPath, PathLike, as_path, writing

POSITIVE_SHARE = 0.3  # Of the frames, as RLinf labels them by default.
FAULTS = {
    "behaviour": "its actions are not what the task's data does in such states",
    "dynamics": "its states do not follow from its actions as they do in the task's data",
    "steadiness": "its actions do not follow on from each other as in the task's data",
    "motion": "it moves less than the task's own episodes",
    "advantage": "it makes less progress than the task's own episodes",
}


class Selection(NamedTuple):
    """Two Arrow tables. `episodes` has the best first, and `frames` is in the sources' order."""

    episodes: pa.Table
    frames: pa.Table

    def chosen(self) -> dict[str, list[int | str]]:
        """The ids of the selected episodes in each source."""
        found: dict[str, list[int | str]] = {}
        for row in self.episodes.to_pylist():
            found.setdefault(row["source"], []).extend([row["episode_index"]] * row["selected"])
        return {source: sorted(ids) for source, ids in found.items()}

    def write(self, folder: PathLike) -> None:
        for name, table in self._asdict().items():
            _write(table, as_path(folder) / f"{name}.parquet")

    def write_rlinf(self, folder: PathLike, tag: str) -> list[AnyPath]:
        """One advantage file for each source, in folders that are numbered as in `chosen`.

        The best frames by advantage are positive, among those whose weight selects them.
        """
        if not tag.replace("-", "_").isidentifier():
            raise CdsError(f"The tag {tag!r} must be letters, digits, - and _, from a letter on.")
        values, weights = (self.frames[x].to_numpy() for x in ("advantage", "weight"))
        kept = weights >= KEPT
        least = np.quantile(values[kept], 1 - POSITIVE_SHARE) if kept.any() else np.inf
        table = self.frames.select(["episode_index", "frame_index"])
        table = table.append_column("advantage", [kept & (values >= least)])
        table = table.append_column("advantage_continuous", [values])
        sources, paths = np.array(self.frames["source"]), []
        for number, source in enumerate(self.chosen()):
            paths.append(as_path(folder) / str(number) / "meta" / f"advantages_{tag}.parquet")
            _write(table.filter(sources == source), paths[-1])
        return paths


def _write(table: pa.Table, path: AnyPath) -> None:
    with writing(path) as scratch:
        pq.write_table(table, scratch)


def _frames_of(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The transition that stands for each frame, and the frame's index in its episode.

    A LeRobot folder gets every frame of the episodes that were read. One that starts no transition,
    as an episode's last, takes the nearest transition of its episode.
    """
    rows, ids = data.rows_in_source(np.arange(len(data))), data.episodes_in_source
    if len(data.files) != 1 or not (Path(data.files[0]) / INFO).is_file():
        return np.arange(len(data)), ages(changes(ids))
    folder, names = Path(data.files[0]), ["episode_index", "frame_index"]
    files = read_metadata(folder).files
    stored = pa.concat_tables(pq.read_table(folder / x, columns=names) for x in files)
    episodes, indices = (np.array(stored[name].to_pylist()).reshape(-1) for name in names)
    frames, order = np.flatnonzero(np.isin(episodes, ids)), np.argsort(rows)
    places = np.searchsorted(rows[order], frames, "right")
    before, after = (order[np.clip(x, 0, len(rows) - 1)] for x in (places - 1, places))
    return np.where(ids[before] == episodes[frames], before, after), indices[frames]


def _reason(weight: float, advantage: float, standing: np.ndarray) -> str:
    if standing.min() < -OUTLYING / 2:
        return FAULTS[SCORES[int(standing.argmin())]]
    if weight < KEPT:
        return "most of its stretches fit the task's data less well than its own do, or earn less"
    return (
        f"nothing stands out, and its progress is {'above' if advantage > 0 else 'below'} average"
    )


def _tables(owner: str, data: Dataset, found: Screening, as_text: bool) -> tuple[pa.Table, ...]:
    rows, indices = _frames_of(data)
    ids = data.episodes_in_source[rows].astype(str if as_text else np.int64)
    weights, advantages = (x[rows].astype(np.float32) for x in (found.weights, found.advantages))
    frames = {"episode_index": ids, "frame_index": indices.astype(np.int64)}
    frames["row"] = data.rows_in_source(rows).astype(np.int64)
    frames |= {"weight": weights, "advantage": advantages}
    names, firsts, which = np.unique(ids, return_index=True, return_inverse=True)
    weight, advantage = (np.bincount(which, x) / np.bincount(which) for x in (weights, advantages))
    episodes = {"episode_index": names, "frames": np.bincount(which), "weight": weight}
    episodes |= {"advantage": advantage, "selected": weight >= KEPT}
    episodes["reason"] = np.array([*map(_reason, weight, advantage, found.standing[rows[firsts]])])
    source = data.files[0] if len(data.files) == 1 else f"the data of {owner}"
    return tuple(
        pa.table({"source": [source] * len(x["weight"]), "owner": [owner] * len(x["weight"]), **x})
        for x in (episodes, frames)
    )


@one_blas_thread()
def select(
    workdir: PathLike, tasks: Sequence[Task], task: str, *, pool: Source | None = None
) -> Selection:
    """Weighs all the data for one task, its own included, by how alike screening finds it.

    Args:
        workdir: A run under any rule. Only its units and kinds of column are read.
        tasks: Those of the run. Their data may have grown since.
        task: The name of the task to select for.
        pool: Data that belongs to no task.
    """
    record, names = RunRecord.read(as_path(workdir)), [x.name for x in tasks]
    index = choose(dict(zip(names, range(len(names)), strict=True)), task, "task")
    scaling = record.scaling.of_task(
        choose({x: i for i, x in enumerate(record.names)}, task, "task")
    )
    loaded, owners = load_sources(tasks, pool), [*names, POOL]
    datasets = [x for x in loaded if isinstance(x, Dataset)]
    if not datasets:
        raise CdsError("select reads states and actions. Load the shards with cameras=True.")
    datasets = list(record.aligned([x.source for x in datasets], datasets))
    filled = [
        x if own.has_rewards(x) else dataclasses.replace(x, rewards=np.zeros(len(x), np.float32))
        for own, x in zip(tasks, datasets, strict=False)
    ]
    table = scaling.scale_in_place(relabel(tasks, [*filled, *datasets[len(tasks) :]]))
    found = screen(Likeness(table), index)
    as_text = any(x.episodes_in_source.dtype.kind not in "iu" for x in datasets)
    bounds = np.cumsum([0, *map(len, datasets)])
    parts = [
        _tables(owner, data, Screening(*(x[start:stop] for x in found)), as_text)
        for owner, data, start, stop in zip(owners, datasets, bounds, bounds[1:], strict=False)
    ]
    episodes, frames = map(pa.concat_tables, zip(*parts, strict=True))
    order = np.lexsort([-episodes[name].to_numpy() for name in ("advantage", "weight")])
    return Selection(episodes.take(order), frames)
