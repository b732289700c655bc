"""SAC learning in an environment, and keeping everything that it has seen."""

from collections.abc import Callable

import gymnasium
import jax
import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.domains.collection.explorers import EnvBatch, Steps, as_dataset
from cds_jax.domains.collection.sac import Sac, SacSettings, SacState


class OnlineSac:
    """Has room for `steps` new transitions. With `earlier`, it goes on from a state and replay."""

    def __init__(
        self,
        make_env: Callable[[], gymnasium.Env],
        settings: SacSettings,
        steps: int,
        seed: int,
        earlier: tuple[SacState, Dataset] | None = None,
    ) -> None:
        self.explorers = EnvBatch([make_env() for _ in range(settings.environments)], seed)
        self.sac = Sac.for_env(self.explorers.envs[0], settings)
        self.state = earlier[0] if earlier else self.sac.init(jax.random.key(seed))
        self._random = np.random.default_rng(seed)
        self._first = self._size = len(earlier[1]) if earlier else 0
        rows = self._first + -(-steps // settings.environments) * settings.environments
        self._replay = Steps(
            observations=np.zeros((rows, self.sac.observation_size), np.float32),
            actions=np.zeros((rows, self.sac.action_size), np.float32),
            rewards=np.zeros(rows, np.float32),
            next_observations=np.zeros((rows, self.sac.observation_size), np.float32),
            terminals=np.zeros(rows, bool),
            episode_ends=np.zeros(rows, bool),
        )
        if earlier:
            for name, column in self._replay._asdict().items():
                column[: self._first] = getattr(earlier[1], name)

    def run(self, steps: int) -> None:
        """Takes about `steps` more steps in the environments, learning as it goes."""
        settings, stop = self.sac.settings, min(self._size + steps, len(self._replay.rewards))
        while self._size < stop:
            act_seed, update_seed = map(int, self._random.integers(2**31, size=2))
            if self._size < settings.random_steps:
                actions = self._random.uniform(-1, 1, (settings.environments, self.sac.action_size))
            else:
                actor, observations = self.state.actor.params, self.explorers.observations
                actions = np.asarray(self.sac.act(actor, observations, act_seed))
                rows = self._random.integers(
                    self._size, size=(settings.updates, 1, settings.batch_size)
                )
                batches = Steps(*(column.take(rows, axis=0) for column in self._replay))
                # Dispatch is asynchronous, so the update runs while the simulators step.
                self.state = self.sac.update(self.state, batches, update_seed)
            for column, values in zip(self._replay, self.explorers.step(actions), strict=True):
                column[self._size : self._size + len(actions)] = values
            self._size += len(actions)

    def new_transitions(self) -> Dataset:
        shape = -1, self.sac.settings.environments
        new = (x[self._first : self._size].reshape(*shape, *x.shape[1:]) for x in self._replay)
        return as_dataset(Steps(*new))

    def recent_reward(self, steps: int) -> float:
        """The mean reward of the last `steps` transitions."""
        return float(self._replay.rewards[: self._size][-steps:].mean())
