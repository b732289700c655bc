"""LeRobot datasets, v2 and v3: which features and which episodes make the dataset."""

import dataclasses
import difflib
import functools
import math
import pathlib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.readers.lerobot_frames import Episode, Frames
from cds_jax.data.readers.lerobot_metadata import INFO, Feature, Metadata, data_files, read_metadata
from cds_jax.data.readers.log import Column, Keys, Log, Options, columns_in, images
from cds_jax.data.readers.offsets import EPISODE_ENDS, EPISODE_IDS, episode_columns
from cds_jax.errors import CdsError, import_extra, listing, unknown

# The features that stand for each of our names, best first.
_FEATURES = {
    "rewards": ("next.reward", "reward"),
    "terminals": ("next.terminated", "is_terminal"),
    "timeouts": ("next.truncated",),
    "dones": ("next.done", "done"),
    "step": ("frame_index",),
}
_STATES = ("observation.state", "observation.environment_state")
_BOOKKEEPING = ("timestamp", "frame_index", "episode_index", "index", "task_index")


def _is_image(feature: Feature) -> bool:
    return feature.dtype in ("video", "image") or (
        feature.dtype == "uint8" and len(feature.shape) > 2
    )


def _default_keys(features: Mapping[str, Feature]) -> Keys:
    names = [name for name, feature in features.items() if not _is_image(feature)]

    def present(*candidates: str) -> list[str]:
        return [name for name in candidates if name in names]

    def parts_of(name: str) -> list[str]:
        """Some robots log action.arm and action.gripper in place of one vector."""
        return present(name) or sorted(part for part in names if part.startswith(f"{name}."))

    actions = parts_of("action") or present("actions")
    keys = {
        "observations": [part for name in _STATES for part in parts_of(name)] or present("state"),
        "actions": actions[0] if len(actions) == 1 else actions,
        **{role: next(iter(present(*candidates)), "") for role, candidates in _FEATURES.items()},
    }
    return {role: choice for role, choice in keys.items() if choice}


def _wanted(features: Mapping[str, Feature], options: Options) -> list[str]:
    """The features to read."""
    offered = [name for name, feature in features.items() if not _is_image(feature)]
    for role in ("observations", "actions"):
        if not options.keys.get(role):
            raise CdsError(
                f"{INFO} lists no {role} apart from videos and images, which are not read. It "
                f"has: {listing(offered)}. Name them with keys={{{role!r}: [...]}}."
            )
    names = dict.fromkeys([*columns_in(options.keys), *options.infos])
    names.pop(EPISODE_ENDS, None)
    for name in names:
        if name not in features:
            raise unknown("feature", name, offered)
        if name not in offered:
            raise CdsError(images(name).problem)
    return list(names)


def _plain(task: str) -> str:
    return " ".join(unicodedata.normalize("NFC", str(task)).split())


def _pick(
    episodes: Sequence[Episode], tasks: Mapping[int, str], task: str | None, notes: list[str]
) -> Sequence[Episode]:
    """The episodes of `task`, or all of them."""
    indices = sorted({index for episode in episodes for index in episode.tasks})
    words = {index: _plain(tasks.get(index, str(index))) for index in indices}
    choices = list(dict.fromkeys(words.values()))
    quoted = [repr(choice) for choice in choices]
    if task is None:
        if len(choices) > 1:
            notes.append(
                f"The episodes of {len(choices):,} tasks are mixed: {listing(quoted, 5)}. "
                "Pick one with task=."
            )
        return episodes
    if _plain(task) not in choices:
        nearest = difflib.get_close_matches(_plain(task), choices, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        if not words.keys() <= tasks.keys():
            hint += " The words for some tasks are missing from meta/tasks.jsonl or tasks.parquet."
        raise CdsError(
            f"no episode has the task {task!r}.{hint} Choose from: {listing(quoted, 50)}."
        )
    own = {index for index in indices if words[index] == _plain(task)}
    picked = [episode for episode in episodes if episode.tasks & own]
    if mixed := sum(not episode.tasks <= own for episode in picked):
        notes.append(f"Episodes that also have frames of other tasks, read whole: {mixed:,}.")
    return picked


def _left_out(folder: pathlib.Path, metadata: Metadata, names: Sequence[str]) -> Iterator[str]:
    cameras = [name for name, feature in metadata.features.items() if _is_image(feature)]
    if cameras:
        yield f"Videos and images were left out, since only states are read: {listing(cameras)}."
    accounted_for = {*names, *cameras, *_BOOKKEEPING}
    if unused := [name for name in metadata.features if name not in accounted_for]:
        yield f"Features that were not used: {listing(unused)}."
    if unlisted := [name for name in data_files(folder) if name not in metadata.files]:
        yield f"Data files that the metadata does not list were left out: {listing(unlisted, 3)}."


def _entry_names(features: Mapping[str, Feature], choice: Keys, width: int) -> tuple[str, ...]:
    """A name for each entry of the joined features, if info.json names any and they fit."""
    chosen = {name: features[name] for name in columns_in(choice) if name in features}
    if not any(feature.names for feature in chosen.values()):
        return ()
    entries = [
        (name, entry)
        for name, feature in chosen.items()
        for entry in feature.names or [f"{name}[{i}]" for i in range(math.prod(feature.shape))]
    ]
    repeats = len({entry for _, entry in entries}) < len(entries)
    names = tuple(f"{name}.{entry}" if repeats else entry for name, entry in entries)
    return names if len(names) == width else ()


def _finish(
    features: Mapping[str, Feature], keys: Keys, episodes: Sequence[Episode], dataset: Dataset
) -> Dataset:
    """Names the joints, and counts rows through the whole folder as LeRobot's `index` does."""
    observation_names, action_names = (
        _entry_names(features, {role: keys[role]}, getattr(dataset, role).shape[1])
        for role in ("observations", "actions")
    )
    rows = np.concatenate([episode.offset + episode.rows.astype(int) for episode in episodes])
    layout = dataset.observation_layout
    if not layout and isinstance(name := keys["observations"], str) and name in features:
        fits = math.prod(features[name].shape) == dataset.sizes[0]
        layout = ((name, features[name].shape),) if fits else ()
    joints = {"observations": observation_names, "actions": action_names}
    return dataclasses.replace(
        dataset,
        headers={**dataset.headers, **{field: names for field, names in joints.items() if names}},
        observation_layout=layout,
        observation_names=observation_names,
        action_names=action_names or dataset.action_names,
        source_rows=rows[dataset.rows_in_source(np.arange(len(dataset)))],
    )


def _only_marks_ends(keys: Keys, arrays: Mapping[str, np.ndarray], stops: np.ndarray) -> bool:
    """Whether `next.done` is best not read as a flag that may be terminal.

    LeRobot's converters set it wherever a demonstration stops, while its environments set it on
    termination or truncation. With rewards it has to be kept, since the last frame may hold the
    only one.
    """
    if keys.get("rewards") or keys.keys() & {"terminals", "timeouts"} or not keys.get("dones"):
        return False
    return bool(arrays[str(keys["dones"])][stops - 1].all())


def read_lerobot(folder: pathlib.Path, options: Options) -> Log:
    import_extra("pyarrow.parquet", "lerobot", "Reading LeRobot")
    metadata = read_metadata(folder)
    features, defaults = metadata.features, dict(_default_keys(metadata.features))
    keys = options.with_keys(defaults).keys
    names = _wanted(features, options.with_keys(defaults))
    if options.task is None:
        width = sum(math.prod(features[name].shape) for name in names)
        options.check_size(4 * width * metadata.total_frames)

    notes = list(_left_out(folder, metadata, names))
    frames = Frames(folder, metadata, options)
    everything = frames.episodes()
    if not everything:
        raise CdsError("it holds no episodes.")
    episodes = _pick(everything, metadata.tasks, options.task, notes)
    arrays = dict(frames.read(episodes, names))
    stops = np.cumsum([len(episode.rows) for episode in episodes])
    if "dones" not in options.keys and _only_marks_ends(keys, arrays, stops):
        done = str(defaults.pop("dones"))
        defaults["dones"] = None
        notes.append(
            f"{done!r} is set at the end of every episode and there are no rewards, so it was "
            f"not read as terminal. If it is, pass keys={{'terminals': {done!r}}}."
        )
        if done not in options.infos:
            del arrays[done]
    if EPISODE_ENDS in columns_in(keys):
        arrays[EPISODE_ENDS] = episode_columns(stops)[EPISODE_ENDS].read()
    for name in columns_in({"observations": keys["observations"]}):
        if arrays[name].ndim == 1 and name in features and features[name].shape == (1,):
            arrays[name] = arrays[name][:, None]  # Parquet holds these as single numbers.

    # Without ids, each episode's first frame would be reported as a restart of `frame_index`.
    defaults["episode"] = EPISODE_IDS
    arrays.setdefault(EPISODE_IDS, episode_columns(stops)[EPISODE_IDS].read())
    parts = {
        episode.label: {n: Column.of(a[stop - len(episode.rows) : stop]) for n, a in arrays.items()}
        for episode, stop in zip(episodes, stops, strict=True)
    }
    return Log(
        parts,
        tuple(notes),
        keys=defaults,
        finish=functools.partial(_finish, features, keys, episodes),
        source_length=sum(len(episode.rows) for episode in everything),
    )
