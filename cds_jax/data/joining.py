"""Makes one dataset of several files, each of which was read on its own."""

import collections
import dataclasses
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cds_jax.data.alignment import align_columns, column_names
from cds_jax.data.cameras import join_cameras
from cds_jax.data.dataset import ROW_FIELDS, Dataset
from cds_jax.data.kinds import KIND_FIELDS, share_kinds
from cds_jax.errors import CdsError, listing

# How many files a note names, and how many notes of one kind are given in full.
SHOWN = 3
_JOINED = (*ROW_FIELDS, "episode_ends")


def _check_rewards(datasets: Sequence[Dataset]) -> None:
    without = [dataset.source for dataset in datasets if dataset.rewards is None]
    if 0 < len(without) < len(datasets):
        rewarded = next(dataset.source for dataset in datasets if dataset.rewards is not None)
        raise CdsError(
            f"There are no rewards in {listing(without, SHOWN)}, but there are in {rewarded}. "
            "Add them, or ignore all rewards with keys={'rewards': None}."
        )


def _notes(datasets: Sequence[Dataset]) -> Iterator[str]:
    """Each file's notes under its name. Notes that differ only in numbers are of one kind."""
    kinds: dict[str, dict[str, list[str]]] = collections.defaultdict(dict)
    for dataset in datasets:
        for note in dataset.notes:
            kinds[re.sub(r"\d[\d,.]*", "#", note)].setdefault(note, []).append(dataset.source)
    for kind in kinds.values():
        notes = [f"{listing(files, SHOWN)}: {note}" for note, files in kind.items()][:SHOWN]
        if rest := [file for files in list(kind.values())[SHOWN:] for file in files]:
            notes[-1] += f" The same, with other numbers, holds for {listing(rest, SHOWN)}."
        yield from notes

    paths = [os.path.realpath(d.source) for d in datasets if os.path.exists(d.source)]
    if repeated := [path for path, count in collections.Counter(paths).items() if count > 1]:
        yield f"Files that were named, and so read, more than once: {listing(repeated, SHOWN)}."


def _infos(datasets: Sequence[Dataset]) -> dict[str, np.ndarray]:
    infos = {}
    for name, first in datasets[0].infos.items():
        if all(name in dataset.infos for dataset in datasets):
            for dataset in datasets:
                if dataset.infos[name].shape[1:] != first.shape[1:]:
                    raise CdsError(
                        f"{name!r} has another shape in {dataset.source} than in "
                        f"{datasets[0].source}. Leave it out of infos."
                    )
            infos[name] = np.concatenate([dataset.infos[name] for dataset in datasets])
    return infos


def _without_rows(dataset: Dataset) -> Dataset:
    """What is kept of a file once its rows are copied. A slice would keep them all in memory."""
    arrays = {name: getattr(dataset, name) for name in _JOINED}
    empty: dict[str, Any] = {n: a[:0].copy() for n, a in arrays.items() if a is not None}
    return dataclasses.replace(dataset, **empty, source_rows=None, source_episodes=None)


def _kinds(files: Sequence[Dataset], actions: Sequence[np.ndarray]) -> dict[str, Any]:
    """The choices, labels and angles of all files. Renumbers the labels in `actions` to match."""
    views = [dataclasses.replace(f, actions=own) for f, own in zip(files, actions, strict=True)]
    shared = share_kinds([file.source for file in files], views)
    for own, file in zip(actions, shared, strict=True):
        if file.actions is not own:
            own[...] = file.actions
    return {name: getattr(shared[0], name) for name in KIND_FIELDS}


def join(loaded: Iterable[tuple[Dataset, int]], name: str | None = None) -> Dataset:
    """Puts datasets one after another. Each ends on an episode's end, so none runs into the next.

    Args:
        loaded: Each file's dataset, and the number of rows in that file. From a generator, only
            one file at a time is in memory beside the result.
        name: What to call the result, in place of a list of the files.
    """
    # A bytearray grows in place, where np.concatenate would hold every row twice.
    buffers: dict[str, bytearray] = collections.defaultdict(bytearray)
    files: list[Dataset] = []
    models: list[Dataset] = []  # The first file, and any that is the first to name its columns.
    lengths, offset = [], 0
    for dataset, rows in loaded:
        dataset = align_columns([d.source for d in (*models, dataset)], [*models, dataset])[-1]
        lengths.append(len(dataset))
        files.append(_without_rows(dataset))
        if not models or column_names(models) != column_names([*models, dataset]):
            models.append(files[-1])
        for field in _JOINED:
            model, column = getattr(files[0], field), getattr(dataset, field)
            if model is not None and column is not None:
                buffers[field] += np.ascontiguousarray(column, model.dtype).data
        source_rows = dataset.rows_in_source(np.arange(len(dataset))).astype(np.int64)
        buffers["source_rows"] += (offset + source_rows).data
        offset += rows
        ids = dataset.episodes_in_source
        buffers["firsts"] += np.append(True, ids[1:] != ids[:-1])[: len(ids)].data
    _check_rewards(files)

    fields = column_names(models)
    for field in _JOINED:
        if (model := getattr(files[0], field)) is not None:
            fields[field] = np.frombuffer(buffers[field], model.dtype).reshape(-1, *model.shape[1:])
    return dataclasses.replace(
        files[0],
        **fields,
        **_kinds(files, np.split(fields["actions"], np.cumsum(lengths)[:-1])),
        **join_cameras(files),
        infos=_infos(files),
        source=name or listing([file.source for file in files], SHOWN),
        notes=tuple(_notes(files)),
        files=tuple(path for file in files for path in file.files),
        source_rows=np.frombuffer(buffers["source_rows"], np.int64),
        source_episodes=np.cumsum(np.frombuffer(buffers["firsts"], bool), dtype=np.int32) - 1,
    )
