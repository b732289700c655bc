"""Finds the columns that are cameras, and the frames that each row of a log shows."""

import dataclasses
import functools
import hashlib
import io
import itertools
import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.cameras import Camera, Clip, Shape, as_rgb
from cds_jax.data.readers import words
from cds_jax.data.readers.axes import Grid
from cds_jax.data.readers.log import Column, Columns, Log, Stored, naming, reading
from cds_jax.data.readers.names import Roles
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError, import_extra, listing, unknown

CLIP_BYTES = 2**25  # An array is read in pieces of about this size.
SMALLEST_SIDE = 8  # A smaller matrix of floats is part of the state.
_GROUP = re.compile(r"(?i)(observations?|obs|states?)/")


def decode_image(content: Any) -> np.ndarray:
    pillow = import_extra("PIL.Image", "cameras", "Reading images")
    return np.asarray(pillow.open(io.BytesIO(content), formats=["PNG", "JPEG"]).convert("RGB"))


def frame_axes(column: Column) -> int:
    """How many of the last axes make a frame: 3 with channels, 2 without, or 0 for no image."""
    shape = column.shape
    has_channels = len(shape) > 3 and not {shape[-1], shape[-3]}.isdisjoint([1, 3])
    if column.dtype == np.uint8:
        return 3 if has_channels else 2 * (len(shape) > 2)
    return 3 * (has_channels and sorted(shape[-3:])[1] >= SMALLEST_SIDE)


def _is_camera(name: str, column: Column) -> bool:
    """Depth is stored as one channel of floats or of wide integers."""
    has_colour = column.dtype.kind == "f" and 3 in (column.shape[-1], column.shape[-3])
    return (column.dtype == np.uint8 or has_colour) and words.NEXT.isdisjoint(words.words(name))


def key_of(name: str) -> str:
    """What a dict observation calls the column."""
    return name[group.end() :] if (group := _GROUP.match(name)) else name


def choose(offered: Sequence[str], options: Options) -> list[str]:
    """Those of a log's cameras that the caller asks for, by their names or their keys."""
    if not offered:
        raise CdsError("it has no camera: no column holds images. Leave out cameras.")
    if isinstance(options.cameras, bool):
        return [name for name in offered if not name.startswith(("info/", "infos/"))]
    names = {key_of(name): name for name in offered} | {name: name for name in offered}
    for wanted in set(options.cameras) - names.keys():
        raise unknown("camera", wanted, map(key_of, offered))
    return list(dict.fromkeys(names[wanted] for wanted in options.cameras))


def _read(name: str, stored: Stored, axes: int, rows: slice, gain: float) -> Iterator[np.ndarray]:
    with reading(f"{name}, rows {rows.start:,} to {rows.stop - 1:,}"):
        frames = as_rgb(np.asarray(stored.read(rows)), axes)
    for frame in frames.reshape(-1, *frames.shape[-3:]):
        if frame.dtype != np.uint8 and not 0 <= gain * frame.min() <= gain * frame.max() < 255.5:
            raise CdsError(
                f"{name} has values outside 0 to {255 / gain:g} in the rows from {rows.start:,} "
                "on. Save images as uint8, from 0 to 255."
            )
        yield frame if frame.dtype == np.uint8 else np.rint(gain * frame).astype(np.uint8)


def _identify(stored: Stored, rows: slice, gain: float) -> str:
    if stored.identify:
        return f"{stored.identify()} {rows.start} {rows.stop} {gain}"
    frames = np.ascontiguousarray(stored.read(rows))
    return f"{hashlib.sha256(frames.data).hexdigest()} {frames.shape} {frames.dtype} {gain}"


def _stored(name: str, column: Column, options: Options) -> Stored:
    """A format that cannot read some rows alone is read now."""
    if column.stored:
        return column.stored
    options.declared.append(0)
    options.check_size(math.prod(column.shape) * column.dtype.itemsize)
    return Stored(column.load(name).__getitem__)


def _spans(column: Column, stored: Stored) -> list[slice]:
    size, rows = column.width * column.dtype.itemsize * stored.chunk, column.shape[0]
    step = stored.chunk * max(CLIP_BYTES // size, 1)
    return [slice(top, min(top + step, rows)) for top in range(0, rows, step)]


def _camera(pieces: Sequence[tuple[str, Column]], options: Options) -> Camera:
    """From one camera's columns in all parts of a log, each with its name for messages."""
    clips, shapes, gain = list[Clip](), dict[Shape, str](), None
    for name, column in pieces:
        axes = frame_axes(column)
        shapes[as_rgb(np.broadcast_to(0, column.shape[-axes:]), axes).shape] = name
        if column.clips:
            clips += column.clips
            continue
        stored = _stored(name, column, options)
        for rows in _spans(column, stored):
            if gain is None:  # Floats run from 0 to 1 or to 255, and the first frames tell which.
                with reading(name):
                    gain = 255 if column.dtype.kind == "f" and stored.read(rows).max() <= 1 else 1
            length = (rows.stop - rows.start) * math.prod(column.shape[1:-axes])
            read = functools.partial(_read, name, stored, axes, rows, gain)
            clips.append(Clip(length, read, functools.partial(_identify, stored, rows, gain)))
    if len(shapes) > 1:
        found = [f"{name} has {shape[0]} x {shape[1]}" for shape, name in shapes.items()]
        raise CdsError(f"a camera changes the size of its frames: {listing(found, 3)}.")
    return Camera(next(iter(shapes)), tuple(clips))


@dataclasses.dataclass(frozen=True)
class Footage:
    """The cameras of a log, apart from its other columns.

    Attributes:
        parts: The columns of each part of the log, with the images.
        names: The columns that are cameras.
        twins: For each, the column of its next frames, if all have one.
    """

    parts: Mapping[str, Columns]
    names: Sequence[str]
    twins: Sequence[str]

    @classmethod
    def split(cls, log: Log, options: Options) -> tuple[Log, "Footage"]:
        """The log without any images, and its cameras."""
        first = next(iter(log.parts.values()))
        images = [name for name, column in first.items() if frame_axes(column)]
        names = choose([name for name in images if _is_camera(name, first[name])], options)
        later = {words.present(x): x for x in images if not words.NEXT.isdisjoint(words.words(x))}
        twins = [later.get(words.present(name), "") for name in names]
        if unused := [name for name in images if name not in (*names, *later.values())]:
            log.notes.append(f"Images were left out: {listing(unused)}.")
        rest = {
            label: {name: column for name, column in part.items() if name not in images}
            for label, part in log.parts.items()
        }
        return dataclasses.replace(log, parts=rest), cls(log.parts, names, twins * all(twins))

    def _leading(self, label: str, name: str) -> np.ndarray:
        """A 1 in place of each frame of a column."""
        column = self.parts[label].get(name)
        if column is None or not (axes := frame_axes(column)):
            raise CdsError(f"it has no images in {name!r}, as the first episode has.")
        return np.ones(column.shape[:-axes], np.float32)

    def stand_in(self, log: Log, roles: Roles) -> Log:
        """Gives a log without a state a constant one, so that its rows are paired as any are."""
        parts = {label: dict(part) for label, part in log.parts.items()}
        for role, names in (("observations", self.names), ("next_observations", self.twins)):
            for name, label in itertools.product(names[:1], parts):
                with naming(label):
                    parts[label][name] = Column.of(self._leading(label, name)[..., None])
                roles[role] = {name: ""}
        return dataclasses.replace(log, parts=parts)

    def _numbers(self, label: str, rows: int, grid: Grid | None) -> np.ndarray:
        """Within one part: each row's frame, and its next one if that is stored, [rows, 1 or 2]."""
        leading = {name: self._leading(label, name).shape for name in (*self.names, *self.twins)}
        shape = leading[self.names[0]]
        numbers, steps = np.arange(math.prod(shape)), (grid.shape if grid else (rows,))
        spare = 0 if grid is None else grid.spare_axis
        longer = tuple(size + (axis == spare) for axis, size in enumerate(steps))
        for name, own in leading.items():
            if own != shape or own not in (steps, longer, (*steps, 1), (*longer, 1)):
                raise CdsError(
                    f"{name!r} has {' x '.join(map(str, own))} frames for "
                    f"{' x '.join(map(str, steps))} steps. Give every camera one for each step."
                )
        if len(numbers) == rows:
            return np.stack([numbers, numbers + rows][: 1 + bool(self.twins)], axis=1)
        if grid is None:
            return np.stack([numbers[:-1], numbers[1:]], axis=1)
        stacked = Column.of(numbers.reshape(longer))
        return np.stack([grid.flatten(stacked, shift).read() for shift in (0, 1)], axis=1)

    def read(
        self, lengths: Mapping[str, int], grid: Grid | None, options: Options
    ) -> tuple[dict[str, Camera], np.ndarray]:
        """The cameras by key, and the frames of each row. `lengths` are the parts' rows."""
        labels = list(self.parts) if grid else list(lengths)
        frames, count, pieces = [], 0, {name: list[tuple[str, Column]]() for name in self.names}
        for label, rows in zip(labels, lengths.values(), strict=True):
            with naming(label):
                numbers = self._numbers(label, rows, grid)
            frames.append(count + numbers)
            twins = self.twins if self._leading(label, self.names[0]).size == rows else ()
            for name, column in zip(itertools.cycle(self.names), [*self.names, *twins]):
                where = f"{column!r} of {label}" if label else repr(column)
                pieces[name].append((where, self.parts[label][column]))
            count += numbers.max() + 1
        cameras = {key_of(name): _camera(own, options) for name, own in pieces.items()}
        width = min(own.shape[1] for own in frames)
        return cameras, np.concatenate([own[:, :width] for own in frames])


def find_cuts(camera: Camera, frames: np.ndarray) -> np.ndarray:
    """True where the following transition does not start from this one's next frame."""
    if (frames[:-1, 1] == frames[1:, 0]).any():  # The log has no next frames of their own.
        return np.zeros(len(frames), bool)
    sums = np.array([zlib.crc32(x.tobytes()) for clip in camera.clips for x in clip.read()])
    return np.append(sums[frames[:-1, 1]] != sums[frames[1:, 0]], True)
