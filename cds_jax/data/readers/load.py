"""From any source to a `Dataset`: open it, read its steps, find its episodes, pair the rows."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from cds_jax.data.dataset import Dataset
from cds_jax.data.images.dataset import shard_paths
from cds_jax.data.kinds import declare
from cds_jax.data.readers.arrays import read_arrays
from cds_jax.data.readers.formats import OpenLog, find_path, open_source, refuse_task
from cds_jax.data.readers.joining import join
from cds_jax.data.readers.log import DEFAULT_MAX_BYTES, Keys, Options, naming
from cds_jax.data.readers.patterns import expand
from cds_jax.data.readers.steps import read_steps
from cds_jax.data.readers.transitions import to_dataset
from cds_jax.errors import CdsError

Member = str | os.PathLike[str] | Dataset
Source = Member | Sequence[Member] | Mapping[str, Any]


def load_dataset(
    source: Source,
    *,
    keys: Keys | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    infos: Sequence[str] = (),
    continuous_actions: bool = False,
    mask: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    task: str | None = None,
    discrete: Sequence[str | int] = (),
    angles: Mapping[str | int, float] | None = None,
) -> Dataset:
    """Reads logged experience. The result's `notes` list what was repaired or assumed.

    Args:
        source: A file or folder (D4RL, d3rlpy, robomimic, Minari, LeRobot, zarr, imitation, .npz,
            CSV, Parquet), the id of a Minari dataset on this machine, a dict of arrays, or a
            `Dataset`, returned as it is. A list of paths, or a glob pattern such as "logs/*.csv",
            is read as one dataset.
        keys: The source's names for our columns where they are unusual, such as
            `{"observations": ["x", "y"], "terminals": "crashed"}`. None ignores a column.
        max_bytes: A source that declares more data than this is refused before it is read.
            Several files count together.
        infos: Further columns to keep in `Dataset.infos`, such as "infos/qpos".
        continuous_actions: Takes actions stored as integers for amounts, and not for choices.
        mask: For robomimic, the subset of demonstrations to read, such as "train".
        encoding: For CSV, the text encoding if it is not Unicode, such as "cp1252".
        delimiter: For CSV, the character between cells. Found from the header by default.
        decimal: For CSV, "." or ",". Found from the numbers by default.
        task: For LeRobot, the task whose episodes to read, in the words of the folder's metadata.
        discrete: The action columns that are choices, by name or by number from 0.
        angles: The period of each column that wraps round, as in `{"roll": 360}`. A name picks
            the column among the observations and the actions. A number is an action column, and
            "observation.3" is an observation column.

    Raises:
        CdsError: If the source is missing, damaged, ambiguous or unfit to learn from.
    """
    if not isinstance(angles or {}, Mapping):
        raise CdsError(f"angles is {angles!r}. Give each its period, as in angles={{'roll': 360}}.")
    options = Options(
        discrete=(discrete,) if isinstance(discrete, str | int) else tuple(discrete),
        keys=keys or {},
        max_bytes=max_bytes,
        infos=(infos,) if isinstance(infos, str) else tuple(infos),
        continuous_actions=continuous_actions,
        mask=mask,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        task=task,
    )
    dataset = _load_all(source, options)
    with naming(dataset.source):
        return declare(dataset, options.discrete, angles or {})


def _load_all(source: Source, options: Options) -> Dataset:
    if isinstance(source, Dataset | Mapping):
        return _load(source, options)[0]
    if not isinstance(source, str | os.PathLike | list | tuple):
        raise CdsError(
            f"Cannot load a {type(source).__name__}. Pass a path, a list of paths, a Minari id "
            "or a dict of arrays."
        )
    members = expand(source)
    if len(members) == 1:
        return _load(members[0], options)[0]
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    return join((_load(member, options) for member in members), name)


def _load(source: str | Mapping[str, Any] | Dataset, options: Options) -> tuple[Dataset, int]:
    """One source, and how many rows it has."""
    if isinstance(source, Dataset):
        with naming(source.source):
            refuse_task(options.task)
        return source, _rows_spanned(source)
    if isinstance(source, str) and shard_paths(source):
        raise CdsError(f"{source} holds image episodes. Open it with cds_jax.load_images.")
    name = source if isinstance(source, str) else "arrays"
    options.tally.next_file()
    with naming(name):
        with _open(source, options) as log:
            options = options.with_keys(log.keys)
            steps = read_steps(log, options)
        stored = sum(part[steps.names["actions"]].shape[0] for part in log.parts.values())
        finish, rows = log.finish, log.source_length or max(stored, len(steps))
        del log  # It may hold a copy of the data, and pairing the rows needs the room.
        dataset = to_dataset(steps, options, name)
        if isinstance(source, str):
            dataset = dataclasses.replace(dataset, files=(os.path.abspath(find_path(source)),))
        return finish(dataset) if finish else dataset, max(rows, _rows_spanned(dataset))


def _rows_spanned(dataset: Dataset) -> int:
    rows = dataset.source_rows
    return len(dataset) if rows is None else int(rows.max(initial=-1)) + 1


def _open(source: str | Mapping[str, Any], options: Options) -> OpenLog:
    if isinstance(source, str):
        return open_source(source, options)
    refuse_task(options.task)
    return contextlib.nullcontext(read_arrays(source))
