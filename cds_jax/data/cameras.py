"""A camera's frames, which stay where they are stored until they are asked for."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cds_jax.errors import CdsError, listing

if TYPE_CHECKING:
    from cds_jax.data.dataset import Dataset

Shape = tuple[int, ...]


class View(NamedTuple):
    """Observations with images: uint8 [..., height, width, channels], and float32 [..., size].

    Before an encoder has joined them, `image` is a dict with each camera's frames.
    """

    image: Any
    state: Any


def as_rgb(frames: np.ndarray, axes: int) -> np.ndarray:
    """A view as [..., height, width, 3] of frames that have 2 `axes`, or 3 with the channels."""
    if axes == 2:
        frames = frames[..., None]
    elif frames.shape[-1] not in (1, 3):
        frames = np.moveaxis(frames, -3, -1)
    return np.broadcast_to(frames, (*frames.shape[:-1], 3))


def content_digest(path: Path) -> str:
    """Of a file's bytes, or of those of all the files in a folder."""
    digest = hashlib.sha256()
    for inner in sorted(filter(Path.is_file, [path, *path.rglob("*")])):
        with inner.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True, eq=False)
class Clip:
    """Consecutive frames that are read in one go, such as an episode of a video.

    Attributes:
        length: The number of frames.
        read: Yields them one at a time, as uint8 [height, width, 3].
        identify: Gives text that changes whenever the frames do.
    """

    length: int
    read: Callable[[], Iterable[np.ndarray]]
    identify: Callable[[], str]

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.identify().encode()).hexdigest()


@dataclasses.dataclass(frozen=True, eq=False)
class Camera:
    """Frames of one `shape`, (height, width, 3), numbered from 0 through all the `clips`."""

    shape: Shape
    clips: tuple[Clip, ...] = ()

    def __repr__(self) -> str:
        return f"Camera({self.starts[-1]:,} frames of {self.shape})"

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The number of each clip's first frame, and at last the number of frames."""
        return np.cumsum([0, *(clip.length for clip in self.clips)])

    def locate(self, numbers: np.ndarray) -> Iterator[tuple[Clip, np.ndarray, np.ndarray]]:
        """Each clip that has some of these frames, their places in `numbers`, and those in it."""
        owners = np.searchsorted(self.starts, numbers := np.ravel(numbers), side="right") - 1
        order = np.argsort(owners, kind="stable")
        used, firsts = np.unique(owners[order], return_index=True)
        for index, places in zip(used, np.split(order, firsts[1:]), strict=False):
            yield self.clips[index], places, numbers[places] - self.starts[index]

    def __getitem__(self, numbers: Any) -> np.ndarray:
        """These frames as uint8 [*numbers.shape, height, width, 3]."""
        numbers = np.asarray(numbers)
        if ((numbers < 0) | (numbers >= self.starts[-1])).any():
            raise IndexError(f"The camera has {self.starts[-1]:,} frames, counted from 0.")
        frames = np.empty((numbers.size, *self.shape), np.uint8)
        for clip, places, offsets in self.locate(numbers):
            for offset, frame in zip(range(offsets.max() + 1), clip.read(), strict=False):
                frames[places[offsets == offset]] = frame
        return frames.reshape(*numbers.shape, *self.shape)


def shapes_of(cameras: Mapping[str, Camera]) -> dict[str, Shape]:
    return {key: camera.shape for key, camera in cameras.items()}


def describe_cameras(shapes: Mapping[str, Shape]) -> str:
    return listing([f"{key} ({h} x {w})" for key, (h, w, _) in shapes.items()]) or "none"


def check_same_cameras(owners: Sequence[str], datasets: Sequence["Dataset"]) -> None:
    first = shapes_of(datasets[0].cameras)
    for owner, dataset in zip(owners, datasets, strict=True):
        if (own := shapes_of(dataset.cameras)) != first:
            raise CdsError(
                f"The cameras of {owner} are {describe_cameras(own)}, but those of {owners[0]} "
                f"are {describe_cameras(first)}. Data that is used together needs the same "
                "cameras: choose them with `cameras`."
            )


def join_cameras(datasets: Sequence["Dataset"]) -> dict[str, Any]:
    """The `cameras` and `frames` of datasets that stand one after another."""
    check_same_cameras([dataset.source for dataset in datasets], datasets)
    if not (first := datasets[0].cameras):
        return {"cameras": {}, "frames": None}
    # Tasks that were cut from one log have the same cameras, whose frames then count once.
    offsets, count, clips = {}, 0, {key: list[Clip]() for key in first}
    for own in (dataset.cameras for dataset in datasets):
        if id(own) not in offsets:
            offsets[id(own)] = count
            count += next(iter(own.values())).starts[-1]
            for key, camera in own.items():
                clips[key] += camera.clips
    return {
        "cameras": {key: Camera(first[key].shape, tuple(clips[key])) for key in first},
        "frames": np.concatenate([np.asarray(x.frames) + offsets[id(x.cameras)] for x in datasets]),
    }


def frames_digest(dataset: "Dataset") -> str:
    """Of the frames that its transitions show. Empty without cameras."""
    if dataset.frames is None:
        return ""
    digest = hashlib.sha256()
    for key, camera in sorted(dataset.cameras.items()):
        for clip, places, offsets in camera.locate(dataset.frames):
            digest.update((key + clip.digest).encode() + np.array([places, offsets]).tobytes())
    return digest.hexdigest()
