"""What the logs offer for judging any policy on one task: starts, time limits and returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cds_jax.data.coding import wrap
from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import ages
from cds_jax.data.inference import ActionSettings, infer_coding
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task
from cds_jax.evaluation.coverage import Coverage

HORIZONS, LONGEST = 5, 2_000  # A return spans so many of the discount's horizons, or steps.
FEW_EPISODES, STRIDE = 30, 2  # Fewer episodes get a further start every so many horizons.
SHORTEST_MEAN_EPISODE = 2.0
SAMPLED = 128  # So many starts are played in a model.
LEAST_WEIGHT = 1e-6

Act = Callable[[np.ndarray], np.ndarray]  # A task's policy, in the user's units.


class Features(NamedTuple):
    """Actions scaled to [-1, 1], and after them a one-hot for each choice.

    Nothing is rounded to a level, so an action between the logged ones looks as new as it is.
    `periods` holds a full turn for each observation column that is an angle, and otherwise 0.
    """

    centre: np.ndarray
    radius: np.ndarray
    levels: dict[int, np.ndarray]
    periods: np.ndarray

    @classmethod
    def create(cls, table: Table, kinds: Dataset) -> "Features":
        low, high = table.actions.min(axis=0), table.actions.max(axis=0)
        coding = infer_coding(table, kinds, ActionSettings(relative=False))
        columns = enumerate(coding.columns if coding else ())
        levels = {i: np.array(x.levels, np.float32) for i, x in columns if len(x.levels) > 1}
        periods = np.array(coding.observation_periods if coding else [0] * table.sizes[0], "f4")
        return cls((low + high) / 2, np.where(high > low, (high - low) / 2, 1), levels, periods)

    @property
    def width(self) -> int:
        """Of an action."""
        return len(self.centre)

    def __call__(self, actions: np.ndarray) -> np.ndarray:
        one_hots = (np.isclose(actions[:, i, None], x) for i, x in self.levels.items())
        return np.hstack([(actions - self.centre) / self.radius, *one_hots], dtype=np.float32)

    def changes(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return wrap(after - before, self.periods, -self.periods / 2)


def exactly(count: int, rows: np.ndarray) -> np.ndarray:
    """A sample of `rows`, or all of them over and over."""
    return np.resize(np.random.default_rng(0).permutation(rows), count)


def lengths_from(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The steps from each start up to the next row that the mask `stops` holds."""
    lasts = np.flatnonzero(stops)
    return lasts[np.searchsorted(lasts, starts)] + 1 - starts


def returns_from(
    starts: np.ndarray, lengths: np.ndarray, rewards: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    spans = zip(starts, np.minimum(lengths, len(weights)), strict=True)
    return np.array([rewards[start : start + n] @ weights[:n] for start, n in spans])


def time_allowed(lengths: np.ndarray, timed_out: np.ndarray, most: int) -> np.ndarray:
    """The chance that no time limit has come before each step (Kaplan and Meier 1958)."""
    ended, cut = (np.bincount(lengths.clip(max=most), x, most + 1) for x in (None, timed_out))
    running = np.cumsum(ended[::-1])[::-1]
    chances = np.cumprod(1 - cut / np.maximum(running, 1))[:most]
    return chances[chances > 0]


def _truly_labelled(table: Table, index: int, task: Task) -> np.ndarray:
    """The rows whose reward and ending are the task's own. A stand-in would bias the values."""
    if task.reward is None:
        return np.arange(table.bounds[index], table.bounds[index + 1])
    if table.doubtful is None:
        return np.arange(len(table.observations))
    return np.flatnonzero(~table.doubtful[:, index])


class Evidence:
    """One task's view of a table whose actions are `features`.

    Attributes:
        usable: The rows that it labels truly.
        starts: The rows from which a policy takes over, and `starts_in_words` which those are.
        weights: What the reward of each step counts for, given the discount and the time limits.
        returns: What followed each start in the log, or None if it marks no episodes.
    """

    def __init__(
        self,
        table: Table,
        features: Features,
        index: int,
        task: Task,
        discount: float,
        seen: np.ndarray,
    ) -> None:
        self.table, self.features, self.index, self.task = table, features, index, task
        self.rewards, self.terminals = table.rewards[:, index], table.terminals[:, index]
        self.usable = _truly_labelled(table, index, task)
        horizon = 1 / max(1 - discount, HORIZONS / LONGEST)
        self.weights = discount ** np.arange(round(HORIZONS * horizon))
        self.weights = self.weights[self.weights > LEAST_WEIGHT]
        self.coverage = Coverage(table.observations[self.usable], table.actions[self.usable], seen)
        self.starts, self.returns = np.arange(*table.bounds[index : index + 2]), None
        self.starts_in_words = "all of its logged states, since the log marks no episodes"
        age = ages(table.episode_ends[self.starts])
        if (episodes := np.count_nonzero(age == 0)) > len(age) / SHORTEST_MEAN_EPISODE:
            return
        lengths = lengths_from(self.starts, table.episode_ends | self.terminals)
        later = (age % round(STRIDE * horizon) == 0) & (lengths >= len(self.weights))
        chosen = (age == 0) | (later & (episodes < FEW_EPISODES))
        self.starts, lengths = self.starts[chosen], lengths[chosen]
        self.starts_in_words = f"the first states of its {episodes:,} logged episodes"
        if further := len(lengths) - episodes:
            self.starts_in_words += f", and {further:,} later ones"
        self.returns = returns_from(self.starts, lengths, self.rewards, self.weights)
        timed_out = ~self.terminals[self.starts + lengths - 1]
        allowed = time_allowed(lengths, timed_out, len(self.weights))
        self.weights = self.weights[: len(allowed)] * allowed

    @property
    def sample(self) -> np.ndarray:
        """Which of the starts are played."""
        return exactly(SAMPLED, np.arange(len(self.starts)))

    def bounds(self, rewards: ArrayLike = (), terminals: ArrayLike = ()) -> np.ndarray:
        """The least and the most that can be earned from each step on, [2, steps + 1].

        That is with the logged rewards and these. One that ends an episode comes only once.
        """
        rewards = np.append(self.rewards[self.usable], rewards)
        terminals = np.append(self.terminals[self.usable], terminals).astype(bool)
        signed, most = np.outer([-1, 1], rewards), np.zeros((2, len(self.weights) + 1))
        steady, last = (signed.max(1, initial=-np.inf, where=x) for x in (~terminals, terminals))
        for step, weight in reversed(list(enumerate(self.weights))):
            most[:, step] = np.maximum(weight * steady + most[:, step + 1], weight * last)
        return most * [[-1], [1]]
