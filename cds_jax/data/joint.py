"""A batch in which tasks learn from the same transitions, so that a network passes over each once.

It has a line for each group of tasks. A line holds equally many transitions of each stratum, which
is one of its tasks or the rest of the data. Importance weights restore the paper's mixture: half a
task's own data, and half drawn evenly from all other data.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.groups import LARGEST_GROUP, task_groups
from cds_jax.data.sampler import Table


@dataclasses.dataclass(frozen=True)
class JointSampler:
    """The strata take turns along a line, so that every device has some of each."""

    tasks: int
    sizes: tuple[int, ...]  # The transitions of each task, and of the pool if there is one.
    draws: int  # From each stratum.

    @classmethod
    def create(cls, table: Table, draws: int) -> "JointSampler":
        sizes = np.diff(table.bounds, append=len(table.observations))
        return cls(len(sizes) - 1, tuple(np.trim_zeros(sizes, "b").tolist()), draws)

    @functools.cached_property
    def _strata(self) -> np.ndarray:
        """The task of each, [lines, strata], or -1 for the rest. That fills up a short group."""
        lines, group = task_groups(self.tasks, -(-self.tasks // LARGEST_GROUP)).shape
        tasks = np.pad(np.arange(self.tasks), (0, lines * group - self.tasks), constant_values=-1)
        has_rest = len(self.sizes) > group
        return np.pad(tasks.reshape(lines, group), ((0, 0), (0, int(has_rest))), constant_values=-1)

    @property
    def _stratum_sizes(self) -> np.ndarray:
        own = np.where(self._strata < 0, 0, np.array(self.sizes)[self._strata])
        return np.where(self._strata < 0, sum(self.sizes) - own.sum(axis=1, keepdims=True), own)

    def _by_task_and_row(self, by_stratum: np.ndarray) -> np.ndarray:
        return np.tile(by_stratum[np.nonzero(self._strata >= 0)[0]], self.draws)

    @property
    def rows(self) -> int:
        """In a line."""
        return self._strata.shape[1] * self.draws

    @property
    def _is_own(self) -> np.ndarray:
        return self._by_task_and_row(self._strata) == np.arange(self.tasks)[:, None]

    @property
    def own_first(self) -> np.ndarray:
        """For each task, the order of its line in which its own transitions come first."""
        return np.argsort(~self._is_own, axis=1, kind="stable")

    @property
    def importance(self) -> np.ndarray:
        """[tasks, rows], with a mean of 1 for each task."""
        is_rest = self._strata < 0
        repeats = np.where(is_rest, is_rest.sum(axis=1, keepdims=True), 1)
        sizes = self._by_task_and_row(self._stratum_sizes / repeats)
        borrowed = sizes / (sum(self.sizes) - np.array(self.sizes[: self.tasks])[:, None])
        return np.float32(is_rest.shape[1] / 2) * np.where(self._is_own, 1, borrowed).astype("f4")

    def sample_rows(self, key: Array) -> Array:
        """Their places in the table, [lines, rows]."""
        strata, sizes = self._strata[:, None], self._stratum_sizes[:, None]
        offsets = jax.random.randint(key, (len(strata), self.draws, strata.shape[2]), 0, sizes)
        starts = (np.cumsum(self.sizes) - self.sizes)[strata]
        # The rest lies before and after the group's own transitions.
        beyond = (offsets >= starts[..., :1]) * (sum(self.sizes) - sizes)
        return (offsets + jnp.where(strata < 0, beyond, starts)).reshape(len(strata), -1)
