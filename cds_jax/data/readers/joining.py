"""Makes one dataset of several files, each of which was read on its own."""

import collections
import dataclasses
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cds_jax.data.alignment import align
from cds_jax.data.dataset import ROW_FIELDS, Dataset
from cds_jax.data.readers.log import listing
from cds_jax.errors import CdsError

# How many files a note names, and how many notes of one kind are given in full.
SHOWN = 3
_NAMINGS = ("observation_layout", "observation_names", "action_names")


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


def _drain(pieces: list[np.ndarray]) -> np.ndarray:
    """Concatenates `pieces` and empties the list on the way, so that no row is held twice."""
    bottom = sum(map(len, pieces))
    joined = np.empty((bottom, *pieces[0].shape[1:]), pieces[0].dtype)
    while pieces:
        piece = pieces.pop()
        joined[bottom - len(piece) : bottom] = piece
        bottom -= len(piece)
    return joined


def _take_apart(
    loaded: Iterable[tuple[Dataset, int]], name: str | None
) -> tuple[dict[str, Any], dict[str, list[np.ndarray]]]:
    """The joined dataset's other fields, and the pieces of each that has an entry a row."""
    datasets, source_rows, offset = [], [], 0
    for dataset, rows in loaded:
        datasets.append(dataset)
        source_rows.append(offset + dataset.rows_in_source(np.arange(len(dataset))).astype(int))
        offset += rows
    names = [dataset.source for dataset in datasets]
    _check_rewards(datasets)
    datasets = align(names, datasets)

    first = datasets[0]
    pieces = {
        field: [getattr(dataset, field) for dataset in datasets]
        for field in (*ROW_FIELDS, "episode_ends")
        if getattr(first, field) is not None
    }
    fields = {f.name: getattr(first, f.name) for f in dataclasses.fields(first)}
    for field in _NAMINGS:
        fields[field] = next(filter(None, (getattr(dataset, field) for dataset in datasets)), ())
    fields |= dict.fromkeys(pieces)
    fields |= {
        "source": name or listing(names, SHOWN),
        "notes": tuple(_notes(datasets)),
        "infos": _infos(datasets),
    }
    return fields, {**pieces, "source_rows": source_rows}


def join(loaded: Iterable[tuple[Dataset, int]], name: str | None = None) -> Dataset:
    """Puts datasets one after another. Each ends on an episode's end, so none runs into the next.

    Args:
        loaded: Each file's dataset, and the number of rows in that file. If it is a generator,
            nothing else holds the datasets and their memory is freed as they are copied.
        name: What to call the result, in place of a list of the files.
    """
    fields, pieces = _take_apart(loaded, name)
    return Dataset(**fields | {field: _drain(column) for field, column in pieces.items()})
