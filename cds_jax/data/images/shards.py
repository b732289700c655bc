"""The stored form of image episodes: ArrayRecord files that each stand alone.

A record is one frame: its state and the action taken from it as float32, then its image. The last
record is a JSON index of the episodes. Each record has its own checksum, and is read on its own.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from cds_jax.data.dataset import Sizes
from cds_jax.data.images.bucket_copies import copy_path, ends_of, local_copy
from cds_jax.data.images.episode import ImageEpisode
from cds_jax.errors import CdsError, choose, import_extra, refuse_newer_format
from cds_jax.storage.buckets import BucketPath
from cds_jax.storage.paths import AnyPath, writing

FORMAT_VERSION = 1
SUFFIX = ".array_record"
# What each codec leaves to ArrayRecord.
CODECS = {"zstd": "zstd:3", "jpeg": "uncompressed"}
JPEG_QUALITY = 92
OPEN_FILES = 512
OPENING_THREADS = 8  # A bucket answers each request slowly, and many at once.


def _library() -> Any:
    return import_extra("array_record.python.array_record_module", "images", "Image data")


def _pillow() -> Any:
    return import_extra("PIL.Image", "images", "JPEG")


def describe_sizes(sizes: Sizes) -> str:
    image = " x ".join(map(str, sizes[2]))
    return f"images of {image}, states {sizes[0]} wide and actions {sizes[1]} wide"


def _encode(image: np.ndarray, codec: str) -> bytes:
    if codec != "jpeg":
        return image.tobytes()
    if image.shape[-1] != 3:
        raise CdsError(f"JPEG needs 3 channels, but the images have shape {image.shape}.")
    file = io.BytesIO()
    _pillow().fromarray(image).save(file, "JPEG", quality=JPEG_QUALITY)
    return file.getvalue()


def write_shard(path: AnyPath, episodes: Iterable[ImageEpisode], codec: str = "zstd") -> None:
    """Writes one or more episodes, whole or not at all."""
    options = f"group_size:1,max_parallelism:1,{choose(CODECS, codec, 'codec')}"
    digest, index = hashlib.sha256(), dict[str, list]()
    with (
        writing(path) as scratch,
        contextlib.closing(_library().ArrayRecordWriter(str(scratch), options)) as writer,
    ):
        for number, episode in enumerate(episodes):
            images, states, actions = episode.arrays(f"Episode {number}")
            vectors = np.hstack([states, np.pad(actions, ((0, 1), (0, 0)))]).astype("<f4")
            for image, vector in zip(images, vectors, strict=True):
                record = vector.tobytes() + _encode(image, codec)
                digest.update(record)
                writer.write(record)
            facts = {
                "lengths": len(actions),
                "terminated": bool(episode.terminated),
                "successes": {task: bool(flag) for task, flag in episode.successes.items()},
                "state_sums": [np.sum(states.astype(float) ** k, axis=0) for k in (0, 1, 2)],
                "action_range": [actions.min(axis=0), actions.max(axis=0)],
            }
            for name, value in facts.items():
                index.setdefault(name, []).append(value)
        ranges = np.array(index["action_range"])
        summary = {
            "format_version": FORMAT_VERSION,
            "codec": codec,
            "image_shape": images.shape[1:],
            "state_size": states.shape[1],
            "action_size": actions.shape[1],
            "frames_digest": digest.hexdigest(),
            "state_sums": np.sum(index["state_sums"], axis=0).tolist(),
            "action_range": [ranges[:, 0].min(axis=0).tolist(), ranges[:, 1].max(axis=0).tolist()],
        }
        writer.write(json.dumps(index | summary).encode())


@contextlib.contextmanager
def _naming_damage(path: AnyPath, digest: str = "") -> Iterator[None]:
    try:
        yield
    except CdsError:
        raise
    except (RuntimeError, OSError, ValueError, LookupError, TypeError) as error:
        if digest and isinstance(path, BucketPath):  # Or the copy would outlive a repair.
            copy_path(path, digest).unlink(missing_ok=True)
        raise CdsError(
            f"The shard {path} is damaged ({str(error).partition(';')[0][:200]}). Restore it, or "
            "delete it: generated data is then made again."
        ) from error


def _open(path: Path) -> Any:
    options = "readahead_buffer_size:0,max_parallelism:0"
    reader = _library().ArrayRecordReader(str(path), options, file_reader_buffer_size=4_096)
    if not reader.ok():
        reader.close()  # Raises with the cause.
        raise ValueError("it cannot be opened")
    return reader


def _last_record(file: Path) -> tuple[bytes, int]:
    """The index, and the number of records."""
    with contextlib.closing(_open(file)) as reader:
        return reader.read([reader.num_records() - 1])[0], reader.num_records()


def _read_index(path: AnyPath) -> tuple[bytes, int]:
    if isinstance(path, Path):
        return _last_record(path)
    with contextlib.closing(ends_of(path)) as attempts:
        for file in attempts:
            try:
                return _last_record(file)
            except (RuntimeError, ValueError) as error:  # Checksums fail on the part left out.
                failure = error
    raise failure


@functools.lru_cache(OPEN_FILES)
def _reader(shard: "Shard") -> Any:
    if isinstance(shard.path, Path):
        return _open(shard.path)
    file = local_copy(shard.path, shard.digest)
    if hashlib.sha256(_last_record(file)[0]).hexdigest() != shard.digest:
        raise ValueError("it has changed since it was opened")
    return _open(file)


@dataclasses.dataclass(frozen=True, eq=False)
class Shard:
    """A file's index.

    Attributes:
        lengths: Each episode's number of steps. It has one frame more.
        terminated: [episodes].
        successes: For each task that any episode names, [episodes]. Unnamed counts as failed.
        state_sums: Of the states' powers 0, 1 and 2, [3, size].
        action_range: The lowest and the highest, [2, size].
        digest: Of the frames and the index.
    """

    path: AnyPath
    codec: str
    sizes: Sizes
    lengths: np.ndarray
    terminated: np.ndarray
    successes: dict[str, np.ndarray]
    state_sums: np.ndarray
    action_range: np.ndarray
    digest: str

    @classmethod
    def open(cls, path: AnyPath) -> "Shard":
        with _naming_damage(path):
            text, records = _read_index(path)
            index = json.loads(text)
            refuse_newer_format(path, index["format_version"], FORMAT_VERSION)
            lengths, outcomes = np.array(index["lengths"], np.int64), index["successes"]
            if np.sum(lengths + 1) + 1 != records:
                raise ValueError("its index does not count its records")
            tasks = dict.fromkeys(task for outcome in outcomes for task in outcome)
            return cls(
                path,
                index["codec"],
                (index["state_size"], index["action_size"], tuple(index["image_shape"])),
                lengths,
                np.array(index["terminated"], bool),
                {task: np.array([x.get(task, False) for x in outcomes], bool) for task in tasks},
                np.array(index["state_sums"], float),
                np.array(index["action_range"], np.float32),
                hashlib.sha256(text).hexdigest(),
            )

    @property
    def episode_records(self) -> list[range]:
        return [range(*x) for x in itertools.pairwise([0, *np.cumsum(self.lengths + 1)])]

    def read(self, records: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The frames' images, and their states and actions side by side."""
        start = 4 * (self.sizes[0] + self.sizes[1])
        with _naming_damage(self.path, self.digest):
            found = _reader(self).read(records)
            if self.codec == "jpeg":
                files = (io.BytesIO(record[start:]) for record in found)
                images = np.array([_pillow().open(file, formats=["JPEG"]) for file in files])
                found = [record[:start] for record in found]
            table = np.frombuffer(b"".join(found), np.uint8).reshape(len(records), -1)
            if self.codec != "jpeg":
                images = table[:, start:]
            return images.reshape(-1, *self.sizes[2]), table[:, :start].view("<f4")


def open_shards(paths: Iterable[AnyPath]) -> tuple[Shard, ...]:
    with ThreadPoolExecutor(OPENING_THREADS) as threads:
        return tuple(threads.map(Shard.open, paths))
