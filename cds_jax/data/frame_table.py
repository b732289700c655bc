"""Frames that are decoded and encoded once, into a cache, and batches of a table that show them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cds_jax.data.cache import make_missing
from cds_jax.data.cameras import Camera, Clip
from cds_jax.data.dataset import Sizes
from cds_jax.data.images.stream import RowSampler
from cds_jax.data.sampler import Batch, Table
from cds_jax.errors import CdsError
from cds_jax.host import host_device
from cds_jax.storage.paths import local_cache_folder, writing

FRAMES_AT_ONCE = 16

Encode = Callable[[np.ndarray], Any]


def _encoded(clip: Clip, encode: Encode) -> Iterator[np.ndarray]:
    """The last batch is filled up, so that `encode` is compiled for one shape."""
    frames = iter(clip.read())
    while batch := list(itertools.islice(frames, FRAMES_AT_ONCE)):
        filled = np.stack(batch + batch[-1:] * (FRAMES_AT_ONCE - len(batch)))
        yield np.asarray(encode(filled))[: len(batch)]


@dataclasses.dataclass(frozen=True)
class FrameCache:
    """A camera's frames after `encode`, as one file of bare values for each clip."""

    camera: Camera
    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def fill(
        cls, camera: Camera, numbers: np.ndarray, encode: Encode, recipe: str, title: str
    ) -> "FrameCache":
        """Encodes the clips with these frames, unless a run has. `recipe` names the encoding."""
        code = jax.eval_shape(encode, jax.ShapeDtypeStruct((1, *camera.shape), np.uint8))
        cache = cls(camera, local_cache_folder() / "frames" / recipe, code.shape[1:], code.dtype)

        def write(clip: Clip) -> None:
            with writing(cache.folder / clip.digest) as scratch, scratch.open("wb") as file:
                file.writelines(codes.tobytes() for codes in _encoded(clip, encode))

        clips = {cache.folder / clip.digest: clip for clip, *_ in camera.locate(numbers)}
        make_missing({path: functools.partial(write, clip) for path, clip in clips.items()}, title)
        for path, clip in clips.items():
            if path.stat().st_size != clip.length * cache._frame_bytes:
                raise CdsError(f"{path} is damaged. Delete it, and it will be made again.")
        return cache

    @property
    def _frame_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        codes = np.empty((numbers.size, *self.shape), self.dtype)
        for clip, places, offsets in self.camera.locate(numbers):
            with (self.folder / clip.digest).open("rb", buffering=0) as file:
                for place, offset in zip(places.tolist(), offsets.tolist(), strict=True):
                    file.seek(offset * self._frame_bytes)
                    file.readinto(codes[place].data)
        return codes.reshape(*numbers.shape, *self.shape)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _gather(table: Table, frames: Any, rows: Any, *horizon: Any) -> tuple[Batch, tuple[Any, Any]]:
    """A batch, and the numbers of its frames, which follow the same rows as its states."""
    numbered = table._replace(observations=frames[:, :1], next_observations=frames[:, 1:])
    shown = numbered.gather(rows, *horizon)
    return table.gather(rows, *horizon), (shown.observations, shown.next_observations)


@dataclasses.dataclass(frozen=True, eq=False)
class FrameTable:
    """A `Table` of the states, whose batches get their frames from storage.

    Attributes:
        frames: As in `Dataset`, for the table's rows.
        observe: From frames' numbers [...] and their states [..., size] to what a learner sees.
    """

    table: Table
    frames: np.ndarray
    observe: Callable[[np.ndarray, np.ndarray], Any]
    sizes: Sizes

    @property
    def bounds(self) -> np.ndarray:
        return self.table.bounds

    @property
    def has_rows_to_share(self) -> bool:
        return self.table.has_rows_to_share

    @property
    def spaces(self) -> Any:
        return self.table.spaces

    @functools.cached_property
    def _on_host(self) -> tuple[Table, Any]:
        return jax.device_put((self.table, self.frames.astype(np.int32)), host_device())

    def gather(self, rows: np.ndarray, discount: float, steps: int = 1) -> Batch:
        """As `Table.gather`, on the host."""
        batch, (now, after) = jax.device_get(_gather(*self._on_host, rows, discount, steps))
        return batch._replace(
            observations=self.observe(now[..., 0], batch.observations),
            next_observations=self.observe(after[..., 0], batch.next_observations),
        )

    def share_of(self, process: int, processes: int) -> "FrameTable":
        """Every process has all of it."""
        return self

    def sampler(self, success_share: float | None) -> RowSampler:
        """As in `Table`, each own row is equally likely, and so is each borrowed one."""
        starts, sizes = self.bounds[:-1, None], np.diff(self.bounds)[:, None]

        def sample_rows(random: np.random.Generator, borrowed: np.ndarray) -> np.ndarray:
            draws = random.integers(np.where(borrowed, len(self.frames) - sizes, sizes))
            return np.where(borrowed, draws + sizes * (draws >= starts), starts + draws)

        return sample_rows

    def in_memory(self) -> Table:
        """With what the learner sees in place of the states, which has to be a vector."""
        return self.table._replace(
            observations=self.observe(self.frames[:, 0], self.table.observations),
            next_observations=self.observe(self.frames[:, 1], self.table.next_observations),
        )
