"""The data as it lives on the device, and stratified batches from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Batch(NamedTuple):
    """Arrays of [tasks, rows, ...], labelled for the task in whose line they stand."""

    observations: Array
    actions: Array
    rewards: Array
    next_observations: Array
    terminals: Array
    sources: Array  # The task that logged each row; one past the last task for the pool.


class Table(NamedTuple):
    """Every transition once: each task's own rows in turn, then the pool."""

    observations: Array  # [rows, size]
    actions: Array  # [rows, size]
    rewards: Array  # [rows, tasks]
    next_observations: Array  # [rows, size]
    terminals: Array  # [rows, tasks]
    episode_ends: Array  # [rows]
    bounds: Array  # [tasks + 1]. Task i owns the rows from bounds[i] up to bounds[i + 1].

    @property
    def has_rows_to_share(self) -> bool:
        """False for a lone task without a pool."""
        return len(self.bounds) > 2 or int(self.bounds[-1]) < len(self.observations)

    def gather(self, rows: Array) -> Batch:
        """The rows [tasks, rows], each line labelled for its task."""
        tasks = jnp.arange(len(rows))[:, None]
        return Batch(
            self.observations[rows],
            self.actions[rows],
            self.rewards[rows, tasks],
            self.next_observations[rows],
            self.terminals[rows, tasks],
            jnp.sum(rows[..., None] >= self.bounds[1:], axis=-1),
        )

    def sample_rows(self, key: Array, own: int, shared: int) -> Array:
        """For each task, `own` of its rows and then `shared` of all the others, [tasks, rows]."""
        starts, sizes = self.bounds[:-1, None], jnp.diff(self.bounds)[:, None]
        is_own = jnp.arange(own + shared) < own
        choices = jnp.where(is_own, sizes, len(self.observations) - sizes)
        draws = jax.random.randint(key, choices.shape, 0, choices)
        return jnp.where(is_own, starts + draws, draws + sizes * (draws >= starts))
