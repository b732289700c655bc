"""What the meta folder of a LeRobot dataset says: its features, episodes, files and tasks."""

import dataclasses
import functools
import json
import pathlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow.parquet as pq

from cds_jax.data.readers.log import natural_order, reading
from cds_jax.errors import CdsError

INFO = "meta/info.json"


@dataclasses.dataclass(frozen=True)
class Feature:
    """A column as info.json declares it. `names` has one for each entry, or none."""

    shape: tuple[int, ...]
    names: tuple[str, ...]
    is_image: bool
    is_video: bool


@dataclasses.dataclass(frozen=True)
class Metadata:
    """A dataset as its meta folder declares it.

    Attributes:
        features: By name.
        files: The data files that are there. Converted datasets often list the wrong ones.
        lengths: The frames of each episode by its index, if the episodes are listed.
        totals: The number of "episodes" and of "frames", or None where it is not stated.
        tasks: The words for each value of `task_index`.
    """

    features: dict[str, Feature]
    files: list[str]
    lengths: dict[int, int | None]
    totals: dict[str, int | None]
    tasks: dict[int, str]


def is_lerobot(folder: pathlib.Path) -> bool:
    """Any of its marks will do, so that a folder that lacks info.json is told so."""
    marks = (INFO, "meta/tasks.jsonl", "meta/tasks.parquet", "data/chunk-000")
    return any((folder / name).exists() for name in marks)


def _records(folder: pathlib.Path, stem: str, columns: Sequence[str] | None) -> list[Any]:
    """The rows of a table in meta, which v2 keeps as JSON Lines and v3 as Parquet."""
    records: list[Any] = []
    patterns = f"meta/{stem}.parquet", f"meta/{stem}/**/[!.]*.parquet"
    paths = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    for path in paths or folder.glob(f"meta/{stem}.jsonl"):
        with reading(path.relative_to(folder).as_posix()):
            if path.suffix == ".parquet":
                records += pq.ParquetFile(path).read(columns, use_threads=False).to_pylist()
            else:
                lines = path.read_text(json.detect_encoding(path.read_bytes())).split("\n")
                records += map(json.loads, filter(str.strip, lines))
    return records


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
    dtype = str(declared.get("dtype", "")).strip()
    is_image = dtype in ("video", "image") or (dtype == "uint8" and len(shape) > 2)
    return Feature(shape, tuple(names) if fit else (), is_image, dtype == "video")


def _inside(name: str, field: str) -> str:
    """By the name alone: Hugging Face's cache links every file to a blob outside the folder."""
    if (path := pathlib.PureWindowsPath(name)).anchor or ".." in path.parts:
        raise CdsError(f"{field} in {INFO} leads outside the folder, to {name}. Correct it.")
    return name


def _fill(template: str, **fields: object) -> str:
    """As `str.format`, which would also follow any attribute that the template names."""
    return re.sub(r"\{(\w+):?(\d{0,2}d?)\}", lambda x: format(fields[x[1]], x[2]), template)


def video_places(
    folder: pathlib.Path, key: str, episodes: Sequence[int]
) -> dict[int, tuple[str, float]]:
    """For each episode, the video of one camera and the second at which the episode starts."""
    with reading(f"where meta has the videos of {key!r}"):
        info = json.loads((folder / INFO).read_bytes())
        fill = functools.partial(_fill, info["video_path"], video_key=key)
        if "episode_index" in info["video_path"]:  # v2 has a file for each.
            size = info.get("chunks_size") or 1_000
            places = {i: (fill(episode_chunk=i // size, episode_index=i), 0.0) for i in episodes}
        else:
            names = [f"videos/{key}/{x}" for x in ("chunk_index", "file_index", "from_timestamp")]
            places = {}
            for row in _records(folder, "episodes", ["episode_index", *names]):
                chunk, file, start = (row[name] for name in names)
                name = fill(chunk_index=int(chunk), file_index=int(file))
                places[row["episode_index"]] = name, float(start)
        return {i: (_inside(places[i][0], "video_path"), places[i][1]) for i in episodes}


def _data_files(folder: pathlib.Path, template: str | None) -> list[str]:
    pattern = re.sub(r"\{.*?\}", "*", _inside(template or "data/**/[!.]*.parquet", "data_path"))
    found = [path.relative_to(folder).as_posix() for path in folder.glob(pattern)]
    return sorted(found, key=natural_order)


def read_metadata(folder: pathlib.Path) -> Metadata:
    if not (folder / INFO).is_file():
        raise CdsError(f"{INFO} is missing. Copy or download the dataset again.")
    with reading(INFO):
        info = json.loads((folder / INFO).read_bytes())
        declared = str(info.get("codebase_version")).strip()
        if not re.fullmatch(r"(?i)v?[23](\.\d+)*", declared):
            raise CdsError(
                f"{INFO} has codebase_version {declared}, but only LeRobot's v2 and v3 can be "
                "read. Convert it with LeRobot's scripts."
            )
        features = {name: _feature(feature) for name, feature in info["features"].items()}
        files = _data_files(folder, info.get("data_path"))
        totals = {x: int(info.get(f"total_{x}") or 0) or None for x in ("episodes", "frames")}
    with reading("the episodes and tasks in meta"):
        episodes = _records(folder, "episodes", ["episode_index", "length"])
        lengths = {int(row["episode_index"]): row.get("length") for row in episodes}
        # pandas wrote the words as the index, which older versions of LeRobot left unnamed.
        tasks = {
            int(row["task_index"]): str(row["task" if "task" in row else "__index_level_0__"])
            for row in _records(folder, "tasks", None)
        }
    return Metadata(features, files, lengths, totals, tasks)
