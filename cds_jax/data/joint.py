"""A batch from which all tasks learn at once, so that a network passes over each transition once.

It holds equally many transitions of each source, which is a task or the pool. Importance weights
restore the paper's mixture: half a task's own data, and half drawn evenly from all the rest.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.sampler import Table


@dataclasses.dataclass(frozen=True)
class JointSampler:
    """The sources take turns along the batch, so that every device has some of each."""

    tasks: int
    sizes: tuple[int, ...]  # The transitions of each source.
    draws: int  # From each source.

    @classmethod
    def create(cls, table: Table, draws: int) -> "JointSampler":
        sizes = np.diff(table.bounds, append=len(table.observations))
        return cls(len(sizes) - 1, tuple(np.trim_zeros(sizes, "b").tolist()), draws)

    @property
    def _is_own(self) -> np.ndarray:
        return np.tile(np.eye(self.tasks, len(self.sizes), dtype=bool), self.draws)

    @property
    def own_first(self) -> np.ndarray:
        """For each task, the order of the batch in which its own transitions come first."""
        return np.argsort(~self._is_own, axis=1, kind="stable")

    @property
    def importance(self) -> np.ndarray:
        """[tasks, rows], with a mean of 1 for each task."""
        sizes = np.tile(self.sizes, self.draws)
        borrowed = sizes / (sum(self.sizes) - np.array(self.sizes[: self.tasks])[:, None])
        return np.float32(len(self.sizes) / 2) * np.where(self._is_own, 1, borrowed).astype("f4")

    def sample_rows(self, key: Array) -> Array:
        """Their places in the table, [1, rows]."""
        sizes = np.array(self.sizes, np.int32)
        offsets = jax.random.randint(key, (self.draws, len(sizes)), 0, sizes)
        return jnp.reshape(np.cumsum(sizes) - sizes + offsets, (1, -1))
