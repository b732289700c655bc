"""What the logs offer for estimating any policy for one task: its rows, starts and scales."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.inference import ActionSettings, infer_coding
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import moments
from cds_jax.data.task import Task
from cds_jax.evaluation.coverage import Coverage

ENSEMBLE, STARTS = 4, 1_024
FEWEST_EPISODES, SHORTEST_MEAN_EPISODE = 2, 2.0

Act = Callable[[np.ndarray], np.ndarray]  # A task's policy, in the user's units.


class ActionFeatures(NamedTuple):
    """Actions scaled to [-1, 1], and a one-hot for each choice among three or more levels.

    Nothing is rounded to a level, so an action between the logged ones looks as new as it is.
    """

    centre: np.ndarray
    radius: np.ndarray
    levels: dict[int, np.ndarray]

    @classmethod
    def create(cls, table: Table, kinds: Dataset) -> "ActionFeatures":
        low, high = table.actions.min(axis=0), table.actions.max(axis=0)
        coding = infer_coding(table, kinds, ActionSettings(relative=False))
        columns = enumerate(coding.columns if coding else ())
        levels = {i: np.array(x.levels, np.float32) for i, x in columns if len(x.levels) > 2}
        return cls((low + high) / 2, np.where(high > low, (high - low) / 2, 1), levels)

    @property
    def width(self) -> int:
        """Of an action."""
        return len(self.centre)

    def __call__(self, actions: np.ndarray) -> np.ndarray:
        one_hots = (np.isclose(actions[:, i, None], x) for i, x in self.levels.items())
        return np.hstack([(actions - self.centre) / self.radius, *one_hots], dtype=np.float32)


def truly_labelled(table: Table, index: int, task: Task) -> np.ndarray:
    """The rows whose reward and ending are the task's own. A stand-in would bias the values."""
    if task.reward is None:
        return np.arange(table.bounds[index], table.bounds[index + 1])
    if table.doubtful is None:
        return np.arange(len(table.observations))
    return np.flatnonzero(~table.doubtful[:, index])


def exactly(count: int, rows: np.ndarray) -> np.ndarray:
    """A sample of `rows`, or all of them over and over."""
    return np.resize(np.random.default_rng(0).permutation(rows), count)


def logged_starts(table: Table, index: int) -> tuple[np.ndarray, str]:
    own = np.arange(table.bounds[index], table.bounds[index + 1])
    firsts = own[np.roll(table.episode_ends[own], 1)]
    if FEWEST_EPISODES <= len(firsts) <= len(own) / SHORTEST_MEAN_EPISODE:
        return firsts, f"the first states of its {len(firsts):,} logged episodes"
    return own, "all of its logged states, since the log marks no episodes of several steps"


class Evidence:
    """One task's view of the table.

    Attributes:
        usable: The rows that it labels truly.
        starts: `STARTS` rows, which repeat if the log has fewer starts.
        distinct_starts: How many the log has.
        starts_in_words: Which states they are.
        centre: The reward that counts as none. Without terminals, a shift changes all values alike.
        horizon: The discounted length of a logged episode, if no time limit cut it short.
        coverage: Of `states` and the actions' features.
    """

    def __init__(
        self,
        table: Table,
        features: ActionFeatures,
        index: int,
        task: Task,
        discount: float,
        seen: np.ndarray,
    ) -> None:
        """Takes a table whose actions are `features`, and a mask of the columns that count."""
        self.table, self.features, self.index, self.task = table, features, index, task
        self.discount, self.seen = discount, seen
        self.rewards, self.terminals = table.rewards[:, index], table.terminals[:, index]
        self.usable = usable = truly_labelled(table, index, task)
        firsts, self.starts_in_words = logged_starts(table, index)
        self.starts, self.distinct_starts = exactly(STARTS, firsts), len(firsts)
        ending = float(self.terminals[usable].mean())
        self.centre = 0.0 if ending else float(self.rewards[usable].mean(dtype=np.float64))
        self.horizon = 1 / (1 - discount + discount * ending)
        self._mean, gain = moments(table.observations[usable])
        self._gain = gain * seen
        self.coverage = Coverage(self.states(table.observations[usable]), table.actions[usable])

    def states(self, observations: np.ndarray) -> np.ndarray:
        return ((observations - self._mean) * self._gain).astype(np.float32)
