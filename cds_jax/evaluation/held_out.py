"""Measures on logged transitions that training never saw, for tasks without a simulator."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.images.stream import Stream
from cds_jax.data.sampler import Batch, Table
from cds_jax.evaluation.policy import Policy
from cds_jax.learners.base import Learner, State

MOST_ROWS, ROWS_AT_ONCE = 4_096, 256  # For each task.
MOST_IMAGES, IMAGES_AT_ONCE = 256, 4
CAVEAT = (
    "Bellman error, conservative value and action distance are measured on held-out data, in the "
    "networks' units. They are not returns, and do not say how well the policy would do."
)

_gather = jax.jit(Table.gather, static_argnums=(2, 3))


@functools.partial(jax.jit, static_argnums=0)
def _squares_and_values(learner: Learner, state: State, batch: Batch) -> tuple[Array, Array, Array]:
    def q(observations: Array, actions: Array) -> Array:
        return learner.conservative_q(state, observations, actions, jax.random.PRNGKey(0))

    actions = learner.act(state, batch.observations)
    next_values = q(batch.next_observations, learner.act(state, batch.next_observations))
    errors = (q(batch.observations, batch.actions) - batch.target(next_values)) ** 2
    return errors, q(batch.observations, actions), jnp.mean((actions - batch.actions) ** 2, axis=-1)


def _evenly_spaced(sizes: np.ndarray, width: int) -> np.ndarray:
    """Rows [tasks, width] of data that holds `sizes` of each task in turn, padded where few."""
    offsets = np.arange(width) * np.maximum(sizes, width)[:, None] // width
    return np.minimum((np.cumsum(sizes) - sizes)[:, None] + offsets, sizes.sum() - 1)


def _batches(data: Table | Stream, *horizon: Any) -> tuple[np.ndarray, Iterable[Batch]]:
    """How many rows each task has, and batches of some of them."""
    sizes = np.diff(data.bounds)
    is_table = isinstance(data, Table)
    most, at_once = (MOST_ROWS, ROWS_AT_ONCE) if is_table else (MOST_IMAGES, IMAGES_AT_ONCE)
    parts = -(-min(sizes.max(), most) // at_once)
    pieces = np.hsplit(_evenly_spaced(sizes, parts * at_once), parts)
    gather: Any = functools.partial(_gather, jax.device_put(data)) if is_table else data.gather
    return sizes, (gather(rows, *horizon) for rows in pieces)


def held_out_measures(policy: Policy, data: Table | Stream) -> dict[str, dict[str, float]]:
    """For each task that has rows in `data`. Errors and distances are root mean squares."""
    sizes, batches = _batches(
        data, policy.record.config.discount, policy.record.config.backup_steps
    )
    measured = [_squares_and_values(policy.learner, policy.state, batch) for batch in batches]
    errors, values, distances = np.concatenate(jax.device_get(measured), axis=-1)
    measures = {}
    for i in np.flatnonzero(sizes):
        critic = {
            "bellman_error": float(np.sqrt(errors[i, : sizes[i]].mean())),
            "conservative_value": float(values[i, : sizes[i]].mean()),
        }
        distance = {"action_distance": float(np.sqrt(distances[i, : sizes[i]].mean()))}
        measures[policy.tasks[i]] = (critic if policy.learner.has_critic else {}) | distance
    return measures
