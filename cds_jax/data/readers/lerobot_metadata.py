"""What the meta folder of a LeRobot dataset says: its features, its data files and its tasks."""

import dataclasses
import json
import pathlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cds_jax.data.readers.layout import natural_order
from cds_jax.data.readers.log import reading
from cds_jax.errors import CdsError, import_extra

INFO = "meta/info.json"
_DATA_PATHS = {
    2: "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet",
    3: "data/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet",
}
_EPISODES = {2: "meta/episodes.jsonl", 3: "meta/episodes"}
_SPACE = re.compile(r"\s*")


@dataclasses.dataclass(frozen=True)
class Feature:
    """A column as info.json declares it. `names` has one for each entry, or none."""

    dtype: str
    shape: tuple[int, ...]
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Metadata:
    """A dataset as its meta folder declares it.

    Attributes:
        features: By name.
        files: The data files in order, each with its number of frames where that is declared.
        total_frames: In all files, or 0 if that is not declared.
        tasks: The words for each value of `task_index`.
    """

    features: dict[str, Feature]
    files: dict[str, int | None]
    total_frames: int
    tasks: dict[int, str]


def is_lerobot(folder: pathlib.Path) -> bool:
    """Any of its marks will do, so that a folder that lacks info.json is told so."""
    marks = (INFO, "meta/tasks.jsonl", "meta/tasks.parquet", "data/chunk-000")
    return any((folder / name).exists() for name in marks)


def data_files(folder: pathlib.Path) -> list[str]:
    """The data files that are there, whatever the metadata says."""
    found = [path.relative_to(folder).as_posix() for path in folder.glob("data/**/[!.]*.parquet")]
    return sorted(found, key=natural_order)


def _existing(folder: pathlib.Path, name: str) -> str:
    # By the name alone: Hugging Face's cache links every file to a blob outside the folder.
    path = pathlib.PureWindowsPath(name)
    if path.anchor or ".." in path.parts:
        raise CdsError(f"data_path in {INFO} leads outside the folder, to {name}. Correct it.")
    if not (folder / name).is_file():
        raise CdsError(f"{name} is missing. Copy or download the dataset again.")
    return pathlib.PurePosixPath(name).as_posix()


def _read_json(folder: pathlib.Path, name: str) -> list[Any]:
    """The values of a JSON or JSON Lines file, in any Unicode encoding."""
    content = (folder / _existing(folder, name)).read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        raise CdsError(f"{name} is not UTF-8 at byte {error.start:,}. Save it as UTF-8.") from error
    values, position, decoder = [], 0, json.JSONDecoder()
    with reading(name):
        while (space := _SPACE.match(text, position)) and space.end() < len(text):
            value, position = decoder.raw_decode(text, space.end())
            values.append(value)
    return values


def _read_parquet(path: pathlib.Path, columns: Sequence[str] | None) -> list[dict[str, Any]]:
    parquet = import_extra("pyarrow.parquet", "lerobot", "Reading LeRobot")
    with parquet.ParquetFile(path) as file:
        return list(file.read(columns, use_threads=False).to_pylist())


def _names(names: Any) -> list[str]:
    """They come as a list, a list of lists, {"motors": [...]}, or {name: position}."""
    if isinstance(names, Mapping):
        has_positions = all(isinstance(value, int) for value in names.values())
        names = sorted(names, key=names.__getitem__) if has_positions else list(names.values())
    if isinstance(names, list):
        return [name for entry in names for name in _names(entry)]
    return [names] if isinstance(names, str) else []


def _feature(declared: Mapping[str, Any]) -> Feature:
    shape, names = tuple(map(int, declared.get("shape") or ())), _names(declared.get("names"))
    # Otherwise they name axes, as "height" and "width" do, or are left from another robot.
    fit = shape == (len(set(names)),) == (len(names),)
    return Feature(str(declared.get("dtype", "")).strip(), shape, tuple(names) if fit else ())


def _fill_in(template: str, **numbers: int) -> str:
    """Like str.format, which would let the file's template reach into Python objects."""
    field = r"\{(\w+)(?::(\d{0,2}d))?\}"
    return re.sub(field, lambda match: format(int(numbers[match[1]]), match[2] or ""), template)


def _listed_episodes(folder: pathlib.Path, version: int) -> list[Any] | None:
    if not (folder / _EPISODES[version]).exists():
        return None
    if version == 2:
        return _read_json(folder, _EPISODES[2])
    episodes = []
    for path in sorted(folder.glob(f"{_EPISODES[3]}/**/[!.]*.parquet")):
        with reading(path.relative_to(folder).as_posix()):
            wanted = ["episode_index", "length", "data/chunk_index", "data/file_index"]
            episodes += _read_parquet(path, wanted)
    return episodes


def _episode_files(
    folder: pathlib.Path, info: Mapping[str, Any], version: int
) -> Iterator[tuple[str, int | None]]:
    """The file of each episode and its length, as far as the metadata tells."""
    template, total = info.get("data_path") or _DATA_PATHS[version], info.get("total_episodes")
    chunk_size = int(info.get("chunks_size") or 1000)

    def file_of(episode: Mapping[str, Any]) -> str:
        index = int(episode["episode_index"])
        numbers = {key.removeprefix("data/"): value for key, value in episode.items()}
        return _fill_in(template, **numbers | {"episode_chunk": index // chunk_size})

    episodes = _listed_episodes(folder, version)
    if episodes is None:
        if version == 2 and total:
            yield from ((file_of({"episode_index": i}), None) for i in range(int(total)))
        else:
            yield from ((name, None) for name in data_files(folder))
        return
    with reading(f"{_EPISODES[version]} with the data_path of {INFO}"):
        by_index = {int(episode["episode_index"]): episode for episode in episodes}
        if len(by_index) < int(total or 0):
            raise CdsError(
                f"{_EPISODES[version]} lists {len(by_index):,} of the {int(total or 0):,} episodes "
                f"in {INFO}. Download it again, or correct total_episodes if some were removed."
            )
        for _, episode in sorted(by_index.items()):
            yield file_of(episode), int(episode["length"]) if "length" in episode else None


def _tasks(folder: pathlib.Path) -> dict[int, str]:
    if (folder / (name := "meta/tasks.parquet")).exists():
        with reading(name):
            # pandas wrote the words as the index, which older versions of LeRobot left unnamed.
            rows = _read_parquet(folder / name, None)
            return {
                r["task_index"]: r["task" if "task" in r else "__index_level_0__"] for r in rows
            }
    if (folder / (name := "meta/tasks.jsonl")).exists():
        with reading(name):
            return {int(row["task_index"]): str(row["task"]) for row in _read_json(folder, name)}
    return {}


def read_metadata(folder: pathlib.Path) -> Metadata:
    """Also checks that every data file is there."""
    with reading(INFO):
        (info,) = _read_json(folder, INFO)
        declared = str(info.get("codebase_version")).strip()
        if not (match := re.fullmatch(r"(?i)v?([23])(\.\d+)*", declared)):
            raise CdsError(
                f"{INFO} has codebase_version {declared}, but only LeRobot's v2 and v3 can be "
                "read. Convert it with LeRobot's scripts."
            )
        features = {name: _feature(feature) for name, feature in info["features"].items()}
        files: dict[str, int | None] = {}
        for name, length in _episode_files(folder, info, int(match[1])):
            name = _existing(folder, name)
            files[name] = None if length is None else (files.get(name) or 0) + length
        return Metadata(features, files, int(info.get("total_frames") or 0), _tasks(folder))
