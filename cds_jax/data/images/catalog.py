"""All tasks' episodes in one index, and batches of their frames."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cds_jax.data.cameras import View
from cds_jax.data.dataset import Sizes
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.shards import Shard
from cds_jax.data.images.stream import BalancedSampler, RowSampler
from cds_jax.data.sampler import Batch, multi_step
from cds_jax.data.scaling import Scaling
from cds_jax.errors import CdsError


class Episodes(NamedTuple):
    """Columns with one entry for each episode."""

    shard: np.ndarray
    first_record: np.ndarray
    length: np.ndarray
    terminated: np.ndarray
    source: np.ndarray  # The task that logged it; one past the last task for the pool.
    successes: np.ndarray  # [episodes, tasks]


@dataclasses.dataclass(frozen=True, eq=False)
class Catalog:
    """For images, what `Table` is for states. Batches come out in the units of `scaling`."""

    names: tuple[str, ...]
    shards: tuple[Shard, ...]
    episodes: Episodes
    scaling: Scaling | None = None

    @classmethod
    def create(cls, names: Sequence[str], datasets: Sequence[ImageDataset]) -> "Catalog":
        """`datasets` are each task's own, and after them any that belongs to no task."""
        shards = ImageDataset(tuple(s for data in datasets for s in data.shards), "").shards
        episodes = Episodes(
            np.repeat(np.arange(len(shards)), [len(shard.lengths) for shard in shards]),
            np.concatenate([np.cumsum(s.lengths + 1) - s.lengths - 1 for s in shards]),
            np.concatenate([shard.lengths for shard in shards]),
            np.concatenate([shard.terminated for shard in shards]),
            np.repeat(np.arange(len(datasets)), [data.num_episodes for data in datasets]),
            np.transpose([np.concatenate([d.successes(n) for d in datasets]) for n in names]),
        )
        return cls(tuple(names), shards, episodes)

    @property
    def sizes(self) -> Sizes:
        return self.shards[0].sizes

    @property
    def has_rows_to_share(self) -> bool:
        return bool(self.episodes.source.any())

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256("".join(shard.digest for shard in self.shards).encode())
        for column in self.episodes:
            digest.update(np.ascontiguousarray(column).data)
        return digest.hexdigest()

    @property
    def identities(self) -> np.ndarray:
        """A hash for each episode, the same wherever its shard is given again."""
        shards = np.array([int(shard.digest[:16], 16) for shard in self.shards], np.uint64)
        return shards[self.episodes.shard] + self.episodes.first_record.astype(np.uint64)

    def select(self, mask: np.ndarray) -> "Catalog":
        return dataclasses.replace(self, episodes=Episodes(*(x[mask] for x in self.episodes)))

    def share_of(self, process: int, processes: int) -> "Catalog":
        """Every `processes`-th shard. Those of one task are neighbours, so all get some of each."""
        shard, source = self.episodes.shard, self.episodes.source
        used = np.unique(shard)
        for index in np.unique(source):
            count = len(np.unique(shard[source == index]))
            if count < processes:
                raise CdsError(
                    f"The data of {(*self.names, 'the pool')[index]} has {count} shard(s), too few "
                    f"for {processes} processes to have one each. Write it in smaller shards."
                )
        return self.select(np.isin(shard, used[process::processes]))

    def sampler(self, success_share: float | None) -> RowSampler:
        return BalancedSampler(self, success_share).sample_rows

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The row of each episode's first transition. Rows are numbered through all episodes."""
        return np.cumsum(self.episodes.length) - self.episodes.length

    @property
    def bounds(self) -> np.ndarray:
        """As in `Table`."""
        edges = np.searchsorted(self.episodes.source, np.arange(len(self.names) + 1))
        return np.append(self.starts, self.episodes.length.sum())[edges]

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The episodes and steps of these rows."""
        episodes = np.searchsorted(self.starts, rows, side="right") - 1
        return episodes, rows - self.starts[episodes]

    def frames(self, episodes: np.ndarray, steps: np.ndarray) -> tuple[View, np.ndarray]:
        """The observations at those steps, and the actions taken there."""
        shards = self.episodes.shard[episodes].ravel()
        records = (self.episodes.first_record[episodes] + steps).ravel()
        state_size, action_size, image_shape = self.sizes
        images = np.empty((len(records), *image_shape), np.uint8)
        vectors = np.empty((len(records), state_size + action_size), np.float32)
        for shard in np.unique(shards):
            places = np.flatnonzero(shards == shard)
            images[places], vectors[places] = self.shards[shard].read(records[places].tolist())
        states, actions = np.split(vectors.reshape(*steps.shape, -1), [state_size], axis=-1)
        if self.scaling:
            scaling = self.scaling
            if scaling.is_per_task:
                scaling = scaling.of_task(self.episodes.source[episodes])
            states, actions = scaling.scale_observations(states), scaling.scale_actions(actions)
        return View(images.reshape(*steps.shape, *image_shape), states), actions

    def gather(self, rows: np.ndarray, discount: float, steps: int = 1) -> Batch:
        """As `Table.gather`, for rows [tasks, rows], on the host."""
        episodes, first = self.locate(rows)
        ends = first[..., None] + np.arange(1, steps + 1) >= self.episodes.length[episodes, None]
        won = self.episodes.successes[episodes, np.arange(len(episodes))[:, None], None]
        terminals = ends & (won | self.episodes.terminated[episodes, None])
        rewards, taken, discounts = multi_step(ends & won, terminals, ends, discount)
        views, actions = self.frames(np.stack([episodes] * 2), np.stack([first, first + taken]))
        return Batch(
            View(views.image[0], views.state[0]),
            actions[0],
            rewards.astype(np.float32),
            View(views.image[1], views.state[1]),
            discounts.astype(np.float32),
            self.episodes.source[episodes].astype(np.int32),
        )
