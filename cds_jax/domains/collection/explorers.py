"""Environments that run side by side and start again as soon as an episode ends."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import gymnasium
import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.domains.simulation import Workers


def child_seed(*parts: int) -> int:
    """A seed for one piece of a collection, so that any piece can be made without the others."""
    return int(np.random.SeedSequence(parts).generate_state(1)[0])


class Steps(NamedTuple):
    """One transition from each environment; stacked over time, many."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray
    terminals: np.ndarray
    episode_ends: np.ndarray


class EnvBatch:
    """Unlike Gymnasium's vector environments, these spend no step on a reset."""

    def __init__(self, envs: Sequence[gymnasium.Env], seed: int) -> None:
        self.envs = envs
        seeds = np.random.SeedSequence(seed).generate_state(len(envs))
        self.observations = np.array(
            [env.reset(seed=int(s))[0] for env, s in zip(self.envs, seeds, strict=True)], np.float32
        )
        self._workers = Workers()

    def step(self, actions: np.ndarray) -> Steps:
        def advance(index: int) -> tuple:
            env = self.envs[index]
            outcome, reward, terminal, timeout, _ = env.step(actions[index])
            ended = terminal or timeout
            return reward, outcome, terminal, ended, env.reset()[0] if ended else outcome

        results = self._workers.each(advance, range(len(self.envs)))
        rewards, outcomes, terminals, ends, following = zip(*results, strict=True)
        observations, self.observations = self.observations, np.array(following, np.float32)
        return Steps(
            observations,
            np.array(actions, np.float32),
            np.array(rewards, np.float32),
            np.array(outcomes, np.float32),
            np.array(terminals, bool),
            np.array(ends, bool),
        )

    def close(self) -> None:
        self._workers.shutdown()
        for env in self.envs:
            env.close()


def as_dataset(steps: Steps) -> Dataset:
    """Turns arrays of [time, environments, ...] into episodes that follow one another."""
    ends = steps.episode_ends.copy()
    ends[-1] = True
    columns = steps._replace(episode_ends=ends)._asdict()
    rows = {name: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]) for name, x in columns.items()}
    return Dataset(**rows)


def _stacked(history: list[Steps]) -> Dataset:
    return as_dataset(Steps(*map(np.stack, zip(*history, strict=True))))


def record(explorers: EnvBatch, policy: Callable[[np.ndarray], np.ndarray], rows: int) -> Dataset:
    """Exactly `rows` transitions, from all environments at once."""
    rounds = -(-rows // len(explorers.envs))
    history = [explorers.step(policy(explorers.observations)) for _ in range(rounds)]
    return _stacked(history).select(slice(rows))


def record_episodes(
    env: gymnasium.Env, policy: Callable[[np.ndarray], np.ndarray], rows: int, seed: int
) -> Dataset:
    """Whole episodes, one after another, until there are `rows` transitions or more."""
    explorer, history = EnvBatch([env], seed), list[Steps]()
    while len(history) < rows or not history[-1].episode_ends[0]:
        history.append(explorer.step(policy(explorer.observations)))
    explorer.close()
    return _stacked(history)
