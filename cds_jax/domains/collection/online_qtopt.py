"""QT-Opt learning one task in its environment, with its whole replay kept as shards."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.cache import read_arrays, write_arrays
from cds_jax.data.images.catalog import Catalog, View
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.episode import ImageEpisode
from cds_jax.data.images.shards import Shard, write_shard
from cds_jax.data.images.stream import BalancedSampler, prefetched
from cds_jax.data.sampler import Batch
from cds_jax.domains.collection.explorers import child_seed
from cds_jax.domains.collection.image_episodes import Behaviour, Observation, play_episode
from cds_jax.learners import make_learner
from cds_jax.learners.base import Learner, State
from cds_jax.storage.paths import AnyPath
from cds_jax.storage.trees import fill, named_arrays


@functools.partial(jax.jit, static_argnums=0)
def _act(learner: Learner, state: State, view: View) -> jax.Array:
    return learner.act(state, jax.tree.map(lambda x: x[None, None], view))[0, 0]


@functools.partial(jax.jit, static_argnums=0)
def _update(learner: Learner, state: State, batch: Batch, seed: int) -> State:
    key = jax.random.fold_in(jax.random.PRNGKey(seed), state.updates)
    return learner.update(state, batch, jnp.ones(batch.rewards.shape), key)[0]


@dataclasses.dataclass(frozen=True)
class OnlineQtOpt:
    """Plays a shard of episodes, learns from all shards so far, and so on.

    Random actions never grasp anything, so as in QT-Opt a poor script finds the first successes.
    It plays the first shard, and the share `exploration` of each later one.

    Attributes:
        script: Makes the behaviour for the episode that an environment has just begun.
        config: Of the learner.
        goal: Learning stops once the policy's own episodes in a shard succeed this often.
        updates: After each shard.
    """

    task: str
    make_env: Callable[[], gymnasium.Env]
    script: Callable[[Any, np.random.Generator], Behaviour]
    config: ConfigDict
    codec: str
    goal: float
    updates: int
    batch_size: int
    exploration: float

    @functools.cached_property
    def _learner(self) -> Learner:
        config = ConfigDict({**self.config, "learner": "qtopt", "final_rate_share": 1.0})
        with self.make_env() as env:
            seen, action = env.observation_space.sample(), env.action_space.sample()
        sizes = len(seen["state"]), len(action)
        return make_learner(config, 1, *sizes, image_shape=seen["image"].shape)

    def _seed(self, *parts: int) -> int:
        return child_seed(self.config.data.seed, *parts, *self.task.encode())

    def _explorers(self, stage: int, episodes: int) -> int:
        """How many of a shard's episodes, the first ones, the script plays."""
        return int(self.exploration * episodes) if stage else episodes

    def _play(self, state: State, stage: int, episodes: int) -> Iterator[ImageEpisode]:
        def policy(seen: Observation) -> np.ndarray:
            return np.asarray(_act(self._learner, state, View(seen["image"], seen["state"])))

        random = np.random.default_rng(self._seed(stage))
        with self.make_env() as env:
            for index in range(episodes):
                first = env.reset(seed=int(random.integers(2**31)))[0]
                explores = index < self._explorers(stage, episodes)
                yield play_episode(env, first, self.script(env, random) if explores else policy)

    def _has_reached_goal(self, stage: int, shard: Shard) -> bool:
        own = shard.successes[self.task][self._explorers(stage, len(shard.lengths)) :]
        return bool(len(own) and own.mean() >= self.goal)

    def _learn(self, state: State, replay: list[Shard]) -> State:
        config, seed = self.config, self._seed(len(replay), 1)
        catalog = Catalog.create([self.task], [ImageDataset(tuple(replay), self.task)])
        sampler = BalancedSampler(catalog, config.stream.success_share)

        def read(step: int) -> Batch:
            rows = sampler.sample_rows(
                np.random.default_rng([seed, step]), np.zeros(self.batch_size, bool)
            )
            return catalog.gather(rows, config.discount, config.backup_steps)

        stream = config.stream
        with prefetched(read, 0, self.updates, stream.threads, stream.prefetch) as batches:
            for batch in batches:
                state = jax.block_until_ready(_update(self._learner, state, batch, np.uint32(seed)))
        return state

    def fill(self, shards: dict[AnyPath, int]) -> None:
        """Writes the missing ones of these shards, with so many episodes each.

        The learner is saved beside each shard that it plays, so a broken run goes on exactly.
        """
        state = jax.jit(self._learner.init)(jax.random.PRNGKey(self._seed()))
        replay, reached = list[Shard](), False
        for stage, (path, episodes) in enumerate(shards.items()):
            if replay and not reached:
                saved = path.with_name(f"qtopt-{stage}.npz")
                if not saved.exists():
                    write_arrays(saved, named_arrays(self._learn(state, replay)))
                state = jax.device_put(fill(state, read_arrays(saved)))
            if not path.exists():
                write_shard(path, self._play(state, stage, episodes), self.codec)
            replay.append(Shard.open(path))
            reached = reached or self._has_reached_goal(stage, replay[-1])
