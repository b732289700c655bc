"""Measures on logged rows that training never saw, for tasks without a simulator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.sampler import Batch, Table
from cds_jax.evaluation.policy import Policy
from cds_jax.learners.base import Learner, State

MOST_ROWS = 4_096
CAVEAT = (
    "Bellman error, conservative value and action distance are measured on held-out rows, in the "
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


def held_out_measures(policy: Policy, table: Table) -> dict[str, dict[str, float]]:
    """For each task that has rows in `table`. Errors and distances are root mean squares."""
    starts, sizes = np.asarray(table.bounds[:-1]), np.diff(table.bounds)
    width = min(int(sizes.max()), MOST_ROWS)
    # Evenly spaced rows. Tasks with fewer than `width` are padded, and the padding is left out.
    offsets = np.arange(width) * np.maximum(sizes, width)[:, None] // width
    rows, config = np.minimum(starts[:, None] + offsets, sizes.sum() - 1), policy.record.config
    batch = _gather(table, rows, config.discount, config.backup_steps)
    errors, values, distances = jax.device_get(
        _squares_and_values(policy.learner, policy.state, batch)
    )
    return {
        name: {
            "bellman_error": float(np.sqrt(errors[i, :size].mean())),
            "conservative_value": float(values[i, :size].mean()),
            "action_distance": float(np.sqrt(distances[i, :size].mean())),
        }
        for i, (name, size) in enumerate(zip(policy.tasks, sizes, strict=True))
        if size
    }
