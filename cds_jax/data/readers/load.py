"""From any source to a `Dataset`: open it, read its steps, find its episodes, pair the rows."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.images.dataset import shard_paths
from cds_jax.data.joining import join
from cds_jax.data.kinds import declare
from cds_jax.data.readers.formats import find_path, open_source
from cds_jax.data.readers.log import naming
from cds_jax.data.readers.options import DEFAULT_MAX_BYTES, Keys, Options
from cds_jax.data.readers.patterns import expand
from cds_jax.data.readers.steps import read_steps
from cds_jax.data.readers.transitions import to_dataset
from cds_jax.errors import CdsError

Member = str | os.PathLike[str] | Dataset
Source = Member | Sequence[Member] | Mapping[str, Any]


def _several(value: Any) -> tuple[Any, ...]:
    return () if value is None else (value,) if np.isscalar(value) else tuple(value)


def load_dataset(
    source: Source,
    *,
    keys: Keys | None = None,
    cameras: bool | Sequence[str] = False,
    max_bytes: int = DEFAULT_MAX_BYTES,
    infos: Sequence[str] = (),
    continuous_actions: bool = False,
    discrete: Sequence[str | int] = (),
    angles: Mapping[str | int, float] | None = None,
    mask: str | None = None,
    task: str | None = None,
    episodes: Iterable[int] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    time_axis: int | None = None,
    num_envs: int | None = None,
    autoreset: bool | str | None = None,
    previous_actions: bool | None = None,
    late_flags: bool = False,
    newest_first: bool = False,
    last_rows: Sequence[int] = (),
    padding: float | None = None,
    max_gap: float | None = None,
    keep_last: bool | None = None,
    check: bool = True,
) -> Dataset:
    """Reads logged experience as the file and these arguments state it. Read the result's `notes`.

    Args:
        source: A file or folder (D4RL, d3rlpy, robomimic, Minari, LeRobot, zarr, imitation, .npz,
            CSV, Parquet), the id of a Minari dataset on this machine, a dict of arrays, or a
            `Dataset`, returned as it is. A list of paths, or a glob pattern such as "logs/*.csv",
            is read as one dataset.
        keys: The source's names for our columns where they are unusual, such as
            `{"observations": ["x", "y"], "terminals": "crashed"}`. None ignores a column.
        cameras: True reads every camera beside the state, and a list of names reads those. Their
            frames stay where they are, and are decoded when a run first needs them.
        max_bytes: A source that declares more data than this is refused before it is read.
            Several files count together.
        infos: Further columns to keep in `Dataset.infos`, such as "infos/qpos".
        continuous_actions: Takes actions stored as integers for amounts, and not for choices.
        discrete: The action columns that are choices, by name or by number from 0.
        angles: The period of each column that wraps round, as in `{"roll": 360}`. A name picks
            the column among the observations and the actions. A number is an action column, and
            "observation.3" is an observation column.
        mask: For robomimic, the subset of demonstrations to read, such as "train".
        task: For LeRobot, the task whose episodes to read, in the words of the folder's metadata.
        episodes: For LeRobot, the `episode_index` of each episode to read.
        encoding: For CSV, the text encoding if it is not Unicode, such as "cp1252".
        delimiter: For CSV, the character between cells. Found from the header by default.
        decimal: For CSV, "." or ",". Found from the first rows by default.
        date_format: How times are written, for `strptime`, such as "%d/%m/%Y %H:%M".
        time_axis: Which of two leading axes is time: 0 for [steps, envs], 1 for [episodes, steps].
        num_envs: How many environments take turns in the rows, in a fixed order.
        autoreset: True if the row after each ending only resets, as in Gymnasium's vector
            environments. "same_step" if the reset overwrote each ending's next observation.
        previous_actions: Whether each row holds the action and reward that led to its observation.
        late_flags: Whether an ending's flag stands on the first row of the following episode.
        newest_first: Whether the rows run backwards in time.
        last_rows: Rows, counted from 0 in each file, on which an episode ends without a flag.
        padding: The value that fills rows which hold no step, such as 0.
        max_gap: The longest time between two rows that is still one step, in seconds for dates
            and otherwise in the column's units. Found from the usual step by default.
        keep_last: Whether a row without a next observation stays, as a terminal one. By default
            it stays only if it holds a prize.
        check: False skips the check of the values, for a log that it refuses wrongly.

    Raises:
        CdsError: If the source is missing, damaged, ambiguous or unfit to learn from.
    """
    keys, infos, discrete, last_rows = keys or {}, *map(_several, (infos, discrete, last_rows))
    cameras = cameras if isinstance(cameras, bool) else _several(cameras)
    episodes = None if episodes is None else _several(episodes)
    options = Options(**{k: v for k, v in locals().items() if k not in ("source", "angles")})
    if not isinstance(angles or {}, Mapping):
        raise CdsError(f"angles is {angles!r}. Give each its period, as in angles={{'roll': 360}}.")
    members = [source] if isinstance(source, Dataset | Mapping) else expand(source)
    if len(members) == 1:
        dataset = _load(members[0], options)[0]
    else:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        dataset = join((_load(member, options) for member in members), name)
    with naming(dataset.source):
        return declare(dataset, discrete, angles or {})


def _load(source: str | Mapping[str, Any] | Dataset, options: Options) -> tuple[Dataset, int]:
    """One source, and how many rows it has."""
    if isinstance(source, Dataset):
        with naming(source.source):
            options.refuse_unread(mask=True)
            if options.cameras and not source.cameras:
                raise CdsError("it was loaded without cameras. Load its file with cameras=True.")
        rows = source.source_rows
        return source, len(source) if rows is None else int(rows.max(initial=-1)) + 1
    if isinstance(source, str) and not options.cameras and shard_paths(source):
        raise CdsError(f"{source} holds image episodes. Pass cameras=True, or use load_images.")
    name = source if isinstance(source, str) else "arrays"
    options.declared.append(0)
    with naming(name):
        with contextlib.ExitStack() as stack:
            log = open_source(source, options, stack)
            options = dataclasses.replace(options, keys=log.keys or options.keys)
            steps = read_steps(log, options)
        del log  # It may hold a copy of the data, and pairing the rows needs the room.
        files = (os.path.abspath(find_path(source)),) if isinstance(source, str) else ()
        dataset = dataclasses.replace(to_dataset(steps, options), source=name, files=files)
        return dataset, steps.source_length
