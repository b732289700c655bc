"""LeRobot datasets, v2 and v3: which features and which episodes make the dataset."""

import collections
import dataclasses
import math
import pathlib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow.parquet as pq

from cds_jax.data.readers.arrow import to_column
from cds_jax.data.readers.cameras import choose
from cds_jax.data.readers.lerobot_cameras import camera_column
from cds_jax.data.readers.lerobot_metadata import INFO, Feature, Metadata, read_metadata
from cds_jax.data.readers.log import Column, Log, check_count, images, naming, reading
from cds_jax.data.readers.offsets import EPISODE_ENDS, EPISODE_IDS
from cds_jax.data.readers.options import Keys, Options, columns_in
from cds_jax.errors import CdsError, listing, unknown

# The features that stand for each of our names, best first.
_FEATURES = {
    "rewards": ("next.reward", "reward"),
    "terminals": ("next.terminated", "is_terminal"),
    "timeouts": ("next.truncated",),
    "dones": ("next.done", "done"),
    "step": ("frame_index",),
    "time": ("timestamp",),
}
_STATES = ("observation.state", "observation.environment_state")
TASK_IDS = "task_index"
_INDICES = (EPISODE_IDS, "frame_index", TASK_IDS, "timestamp")


def _default_keys(names: Sequence[str]) -> dict[str, str | Sequence[str] | None]:
    def parts_of(name: str) -> list[str]:
        """Some robots log action.arm and action.gripper in place of one vector."""
        return [name] if name in names else sorted(x for x in names if x.startswith(f"{name}."))

    actions = parts_of("action") or parts_of("actions")
    keys = {
        "observations": [part for name in _STATES for part in parts_of(name)] or parts_of("state"),
        "actions": actions[0] if len(actions) == 1 else actions,
        **{role: next((x for x in own if x in names), "") for role, own in _FEATURES.items()},
    }
    return {role: choice for role, choice in keys.items() if choice} | {"episode": EPISODE_IDS}


def _read_file(path: pathlib.Path, names: Sequence[str], options: Options) -> dict[str, np.ndarray]:
    with reading("it as Parquet"), pq.ParquetFile(path) as file:
        options.check_size(8 * file.metadata.num_rows)
        table = file.read(names, use_threads=False)
    arrays = {}
    for name in names:
        if name in table.column_names:
            arrays[name] = to_column(name, table[name].combine_chunks()).load(name)
        elif name not in _INDICES:
            raise CdsError(f"it has no {name!r}, which {INFO} lists. Copy or download it again.")
    for name in _INDICES:
        arrays[name] = arrays.get(name, np.zeros(len(table), int)).reshape(-1)
    return arrays


def _check_counts(counts: Mapping[int, int], metadata: Metadata) -> None:
    for index, length in metadata.lengths.items():
        stated = length or counts[index] or 1
        check_count(f"frames of episode {index}", counts[index], stated, "meta/episodes")
    for what, found in (("episodes", len(counts)), ("frames", sum(counts.values()))):
        check_count(what, found, metadata.totals[what], INFO)


def plain_task(task: str) -> str:
    return " ".join(unicodedata.normalize("NFC", str(task)).split())


def _read_frames(
    folder: pathlib.Path, metadata: Metadata, names: list[str], options: Options, notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """The chosen episodes' columns, a mask of their rows, and each file's first row."""
    pieces, rows, tops = collections.defaultdict(list), [], [0]
    counts, tasks, unlisted = collections.Counter[int](), dict[int, str](), 0
    for file in metadata.files:
        with naming(file):
            arrays = _read_file(folder / file, list(dict.fromkeys([*names, *_INDICES])), options)
        ids, own = arrays[EPISODE_IDS], arrays[TASK_IDS]
        keep = np.isin(ids, list(metadata.lengths)) | (not metadata.lengths)
        unlisted += int(np.sum(~keep))
        counts.update(ids[keep].tolist())
        tasks |= {
            i: plain_task(metadata.tasks.get(i, str(i))) for i in np.unique(own[keep]).tolist()
        }
        if options.task is not None:
            wanted = [index for index, words in tasks.items() if words == plain_task(options.task)]
            keep &= np.isin(ids, ids[np.isin(own, wanted)])
        if options.episodes is not None:
            keep &= np.isin(ids, options.episodes)
        for name in names:
            pieces[name].append(arrays[name][keep])
        rows.append(keep)
        tops.append(tops[-1] + len(ids))
    _check_counts(counts, metadata)
    if absent := [repr(index) for index in options.episodes or () if index not in counts]:
        raise CdsError(f"episodes names {listing(absent)}, but it has no such episode_index.")
    choices = list(dict.fromkeys(tasks.values()))
    if options.task is not None and plain_task(options.task) not in choices:
        raise unknown("task", options.task, map(repr, choices[:200]))
    if options.task is None and len(choices) > 1 and TASK_IDS not in options.infos:
        mixed = listing([repr(choice) for choice in choices], 5)
        notes.append(f"The episodes of {len(choices):,} tasks are mixed: {mixed}. Pick with task=.")
    if unlisted:
        notes.append(f"Left out {unlisted:,} frames of episodes that the metadata does not list.")
    if not any(keep.any() for keep in rows):
        raise CdsError("it holds no episodes.")
    with reading("its data files as one table"):
        arrays = {name: np.concatenate(pieces.pop(name)) for name in names}
    return arrays, np.concatenate(rows), np.array(tops)


def _columns(
    arrays: Mapping[str, np.ndarray], features: Mapping[str, Feature], keys: Keys
) -> Iterator[tuple[str, Column]]:
    """With the joints' names. Where two features of a vector share one, theirs go in front."""
    entries: dict[str, tuple[str, ...]] = {}
    for role in ("observations", "actions"):
        own = {n: features[n].names for n in columns_in({role: keys[role]}) if n in features}
        repeats = len(set().union(*own.values())) < sum(map(len, own.values()))
        entries |= {n: tuple(f"{n}." * repeats + x for x in names) for n, names in own.items()}
    for name, values in arrays.items():
        if name in entries and values.ndim == 1 and features[name].shape == (1,):
            values = values[:, None]  # Parquet holds these as single numbers.
        column = Column.of(values)
        fits = len(entries.get(name, ())) == column.width
        yield name, dataclasses.replace(column, entries=entries[name]) if fits else column


def read_lerobot(folder: pathlib.Path, options: Options) -> Log:
    metadata = read_metadata(folder)
    features, notes = metadata.features, []
    offered = [name for name, feature in features.items() if not feature.is_image]
    defaults = _default_keys(offered)
    if "step" in options.keys:
        defaults.pop("time", None)
    keys = dict(options.keys_over(defaults))
    # A list keeps its keys.
    keys["observations"] = columns_in({"": keys.get("observations")}) or None
    pictured = [name for name in features if name not in offered]
    cameras = choose(pictured, options) if options.cameras else []
    for role in ("actions",) if cameras else ("observations", "actions"):
        if not keys.get(role):
            raise CdsError(
                f"{INFO} lists no {role} apart from videos and images, which `cameras` reads. It "
                f"has: {listing(offered)}. Name them with keys={{{role!r}: [...]}}."
            )
    names = list(dict.fromkeys([EPISODE_IDS, *columns_in(keys), *options.infos]))
    for name in set(names) - {*offered, EPISODE_IDS, EPISODE_ENDS, TASK_IDS}:
        if name in features:
            raise CdsError(images(name).problem)
        raise unknown("feature", name, offered)
    if unseen := [name for name in pictured if name not in cameras]:
        notes.append(f"Videos and images were left out: {listing(unseen)}. `cameras` reads them.")
    if unused := [x for x in offered if x not in {*names, *_INDICES, "index"}]:
        notes.append(f"Features that were not used: {listing(unused)}.")
    if options.task is None and options.episodes is None:
        width = sum(math.prod(features[name].shape) for name in names if name in features)
        options.check_size(4 * width * (metadata.totals["frames"] or 0))

    stored = [name for name in names if name != EPISODE_ENDS]
    if any(features[name].is_video for name in cameras) and "timestamp" not in features:
        raise CdsError(f"{INFO} lists no 'timestamp', by which rows are matched to video frames.")
    stored += ["timestamp"] * bool(cameras and "timestamp" not in stored)
    arrays, rows, tops = _read_frames(folder, metadata, stored, options, notes)
    lasts = np.append(arrays[EPISODE_IDS][1:] != arrays[EPISODE_IDS][:-1], True)
    if EPISODE_ENDS in names:
        arrays[EPISODE_ENDS] = lasts
    # Converters set next.done wherever a demonstration stops. Environments also log rewards.
    is_bare = not (keys.get("rewards") or keys.keys() & {"terminals", "timeouts"})
    done = str(keys.get("dones"))
    if is_bare and "dones" not in options.keys and done in arrays and arrays[done][lasts].all():
        keys["dones"] = None
        notes.append(
            f"{done!r} is set at the end of every episode and there are no rewards, so it was "
            f"not read as terminal. If it is, pass keys={{'terminals': {done!r}}}."
        )

    def locate(row: int) -> str:
        file = np.searchsorted(tops, row, "right") - 1
        return f"row {row - tops[file]} of {metadata.files[file]}"

    columns = dict(_columns({name: arrays[name] for name in names}, features, keys))
    for name in cameras:
        places = arrays[EPISODE_IDS], arrays["timestamp"], tops, np.flatnonzero(rows)
        columns[name] = camera_column(folder, metadata, name, *places)
    return Log({"": columns}, notes, locate=locate, keys=keys, chosen_rows=rows)
