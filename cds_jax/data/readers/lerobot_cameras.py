"""The cameras of a LeRobot folder: videos beside the data files, or images inside them."""

import functools
import itertools
import pathlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from cds_jax.data.cameras import Clip, Shape, as_rgb, content_digest
from cds_jax.data.readers.cameras import decode_image
from cds_jax.data.readers.lerobot_metadata import INFO, Metadata, video_places
from cds_jax.data.readers.log import Column, naming, reading
from cds_jax.errors import CdsError, import_extra, listing

TOLERANCE = 1e-4  # LeRobot's, in seconds, between a row's timestamp and its frame's.
LONGEST_CLIP = 2_048
MENDS = "Copy or download the folder again, or choose the other episodes with `episodes`."

Frames = Iterator[np.ndarray]


def _open_video(path: pathlib.Path) -> Any:
    # With the format named, a playlist in a video's place cannot lead to other files or hosts.
    return import_extra("av", "cameras", "Reading video").open(f"file:{path}", format="mp4")


def _video_frames(path: pathlib.Path, times: np.ndarray, slack: float) -> Frames:
    with _open_video(path) as video:
        stream = video.streams.video[0]
        video.seek(int((times[0] + slack) / stream.time_base), stream=stream)
        frames, frame = video.decode(stream), None
        for time in times:
            while frame is None or frame.time < time - slack:
                if (frame := next(frames, None)) is None:
                    raise CdsError(f"it ends before the frame at {time:.4f} s. {MENDS}")
            if frame.time > time + slack:
                raise CdsError(
                    f"it has no frame at {time:.4f} s, and the next is at {frame.time:.4f} s. "
                    f"{MENDS}"
                )
            yield frame.to_ndarray(format="rgb24")


def _embedded_frames(path: pathlib.Path, name: str, rows: np.ndarray) -> Frames:
    with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        first = int(np.searchsorted(np.cumsum(sizes), rows[0], side="right"))
        batches = file.iter_batches(16, range(first, len(sizes)), [name], use_threads=False)
        cells, wanted = (cell for batch in batches for cell in batch[0]), set(rows.tolist())
        for row, cell in zip(range(sum(sizes[:first]), rows[-1] + 1), cells, strict=False):
            if row in wanted:
                image = cell.as_py()
                is_file = isinstance(image, dict)
                yield decode_image(image["bytes"]) if is_file else np.array(image, np.uint8)


def _read(place: str, shape: Shape, frames: Callable[[], Frames]) -> Frames:
    with naming(place), reading("it"):
        for frame in frames():
            if (rgb := as_rgb(frame, frame.ndim)).shape != shape:
                raise CdsError(f"it has a frame of {rgb.shape}, but {INFO} states {shape}.")
            yield rgb


def _identify(digest: Callable[[], str], name: str, places: np.ndarray) -> str:
    return f"{digest()} {name} {places.tolist()}"


def _spans(*keys: np.ndarray) -> list[slice]:
    """Runs of rows over which all `keys` stay the same, cut where they are long."""
    edges = np.flatnonzero(np.any([key[1:] != key[:-1] for key in keys], axis=0)) + 1
    return [
        slice(top, min(top + LONGEST_CLIP, stop))
        for start, stop in itertools.pairwise([0, *edges, len(keys[0])])
        for top in range(start, stop, LONGEST_CLIP)
    ]


def _seconds(path: pathlib.Path) -> float:
    """When a video ends, from its header."""
    with reading("it"), _open_video(path) as video:
        stream = video.streams.video[0]
        return float(((stream.start_time or 0) + stream.duration) * stream.time_base)


def _video_clips(
    folder: pathlib.Path, name: str, shape: Shape, episodes: np.ndarray, timestamps: np.ndarray
) -> Iterator[Clip]:
    places = video_places(folder, name, np.unique(episodes).tolist())
    if lost := [f"{x} (episode {i})" for i, (x, _) in places.items() if not (folder / x).is_file()]:
        raise CdsError(f"videos are missing: {listing(lost, 10)}. {MENDS}")
    seconds, digests = functools.cache(_seconds), functools.cache(content_digest)
    rises = np.cumsum(np.diff(timestamps, prepend=0) < 0)
    for rows in _spans(episodes, rises):
        file, start = places[episode := int(episodes[rows.start])]
        path, place = folder.absolute() / file, f"{file}, episode {episode}"
        times = start + timestamps[rows].astype(float)
        # Timestamps are float32, which after half an hour is coarser than the tolerance.
        slack = TOLERANCE + float(np.spacing(np.float32(timestamps[rows].max())))
        with naming(place):
            if (end := seconds(path)) < times[-1] + slack:
                raise CdsError(
                    f"it ends at {end:.4f} s, before the row at {times[-1]:.4f} s. {MENDS}"
                )
        frames = functools.partial(_video_frames, path, times, slack)
        yield Clip(
            len(times),
            functools.partial(_read, f"{folder}: {place}", shape, frames),
            functools.partial(_identify, functools.partial(digests, path), "", times),
        )


def _image_clips(
    folder: pathlib.Path,
    name: str,
    shape: Shape,
    episodes: np.ndarray,
    files: Sequence[str],
    tops: np.ndarray,
    rows: np.ndarray,
) -> Iterator[Clip]:
    owners, digests = np.searchsorted(tops, rows, "right") - 1, functools.cache(content_digest)
    for span in _spans(episodes, owners):
        file, own = files[owners[span.start]], rows[span] - tops[owners[span.start]]
        path = folder.absolute() / file
        place = f"{folder}: {name!r} in {file}, episode {episodes[span.start]}"
        frames = functools.partial(_embedded_frames, path, name, own)
        yield Clip(
            len(own),
            functools.partial(_read, place, shape, frames),
            functools.partial(_identify, functools.partial(digests, path), name, own),
        )


def camera_column(
    folder: pathlib.Path,
    metadata: Metadata,
    name: str,
    episodes: np.ndarray,
    timestamps: np.ndarray,
    tops: np.ndarray,
    rows: np.ndarray,
) -> Column:
    """One camera, with a frame for each of the `rows`. `tops` are the data files' first rows."""
    feature = metadata.features[name]
    shape = as_rgb(np.broadcast_to(0, feature.shape), len(feature.shape)).shape
    if feature.is_video:
        clips = _video_clips(folder, name, shape, episodes, timestamps)
    else:
        clips = _image_clips(folder, name, shape, episodes, metadata.files, tops, rows)
    return Column.of_clips(shape, list(clips))
