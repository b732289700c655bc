"""Balanced batches of images, read ahead of the training step."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from cds_jax.config.settings import OPEN_FRACTION, POSITIVE, setting
from cds_jax.data.dataset import Sizes
from cds_jax.data.sampler import Batch
from cds_jax.errors import import_extra

if TYPE_CHECKING:
    from cds_jax.data.images.catalog import Catalog

T = TypeVar("T")
# Draws rows [tasks, rows], of other tasks where a mask [rows] says so and otherwise their own.
RowSampler = Callable[[np.random.Generator, np.ndarray], np.ndarray]


class Stream(Protocol):
    """A `Table` whose frames stay in storage, so that its batches are gathered on the host."""

    @property
    def sizes(self) -> Sizes: ...

    @property
    def bounds(self) -> np.ndarray: ...

    @property
    def has_rows_to_share(self) -> bool: ...

    def gather(self, rows: np.ndarray, discount: float, steps: int = 1) -> Batch: ...

    def sampler(self, success_share: float | None) -> RowSampler:
        """`success_share` is as in `StreamSettings`."""

    def share_of(self, process: int, processes: int) -> "Stream":
        """The part that one host reads."""


@dataclasses.dataclass(frozen=True)
class StreamSettings:
    success_share: float | None = setting(
        0.5,
        "The share of a batch from image shards that comes from successful episodes. None leaves "
        "them as common as in the data.",
        OPEN_FRACTION,
    )
    threads: int = setting(1, "The threads that read images, each a batch at a time.", POSITIVE)
    prefetch: int = setting(4, "The batches that are read ahead.", POSITIVE)


class BalancedSampler:
    """Draws the same number of rows for each task, with a fixed share from its successes.

    Within each of a task's four groups (own or borrowed, failed or successful), every transition
    is equally likely. A group that is empty gives its rows to its counterpart.
    """

    def __init__(self, catalog: "Catalog", success_share: float | None) -> None:
        """Without `success_share`, successes are as common as in the data."""
        episodes, tasks = catalog.episodes, len(catalog.names)
        groups = [
            np.flatnonzero(
                ((episodes.source != task) == borrowed) & (episodes.successes[:, task] == won)
            )
            for task, borrowed, won in np.ndindex(tasks, 2, 2)
        ]
        # The groups' transitions are numbered one after another.
        members = np.concatenate(groups)
        self._rows = catalog.starts[members]
        self._starts = np.append(0, np.cumsum(episodes.length[members]))
        bounds = self._starts[np.append(0, np.cumsum([len(group) for group in groups]))]
        self._first, self._sizes = (x.reshape(tasks, 2, 2) for x in (bounds[:-1], np.diff(bounds)))
        self._shares = self._sizes[..., 1] / np.maximum(self._sizes.sum(axis=-1), 1)
        if success_share is not None:
            self._shares[self._sizes.all(axis=-1)] = success_share

    def sample_rows(self, random: np.random.Generator, borrowed: np.ndarray) -> np.ndarray:
        """The catalog's rows [tasks, rows], where `borrowed` [rows] marks those of others."""
        tasks, side = np.arange(len(self._sizes))[:, None], borrowed.astype(int)
        rank = np.where(borrowed, np.cumsum(borrowed), np.cumsum(~borrowed)) - 1
        levels = (rank + random.random(tasks.shape)) / np.bincount(side)[side]
        group = tasks, side, (levels < self._shares[tasks, side]).astype(int)
        numbers = self._first[group] + random.integers(self._sizes[group])
        places = np.searchsorted(self._starts, numbers, side="right") - 1
        return self._rows[places] + numbers - self._starts[places]


@contextlib.contextmanager
def prefetched(
    make: Callable[[int], T], start: int, stop: int, threads: int, ahead: int
) -> Iterator[Iterator[T]]:
    """Yields an iterator over `make(start)`, ..., `make(stop - 1)`, which Grain keeps filled."""
    grain = import_extra("grain", "images", "Streaming images")
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=max(ahead, threads))
    numbers = grain.MapDataset.range(start, max(stop, start + 1))
    with contextlib.closing(iter(numbers.map(make).to_iter_dataset(options))) as iterator:
        yield iterator
