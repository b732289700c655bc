"""Policy improvement when acting: one step from the actor's mean up the gradient of Q.

The step is proportional to the gradient, so the policy stays with the logged behaviour wherever
the critics are indifferent. Gradients are taken in standard deviations of the actor, and divided by
their root mean square over the data, so the step depends on the units of neither Q nor actions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.learners.networks import Critics, Params

LONGEST_STEP = 1.5  # As a multiple of the root mean square step.
PROBED_ROWS, DECAY = 8, 0.998


class SlopeScale(NamedTuple):
    """A running weighted mean of each task's squared gradients."""

    total: Array  # [tasks]
    mass: Array  # [tasks]

    @classmethod
    def create(cls, tasks: int) -> "SlopeScale":
        return cls(jnp.zeros(tasks), jnp.zeros(tasks))

    def update(self, slopes: Array, weights: Array) -> "SlopeScale":
        total = (weights * (slopes**2).sum(axis=-1)).sum(axis=1)
        return SlopeScale(DECAY * self.total + total, DECAY * self.mass + weights.sum(axis=1))

    @property
    def gain(self) -> Array:
        """1 over the root mean square, or 0 before any gradient has been seen."""
        return jnp.sqrt(jnp.where(self.total > 0, self.mass / self.total, 0))


def q_slopes(
    critics: Critics, params: Params, observations: Array, actions: Array, tasks: Array | None
) -> Array:
    """Each critic's gradient in the actions, [critics, tasks, rows, size]."""

    def total(copies: Array) -> Array:
        return critics.of_proposals(params, observations, copies[:, :, :, None], tasks).sum()

    return jax.grad(total)(jnp.broadcast_to(actions, (critics.count, *actions.shape)))


def probed_rows(critics: Critics, rows: int, key: Array) -> Array:
    """The few rows of a batch whose gradients are measured. Each device gets equally many."""
    mesh = critics.architecture.mesh
    devices = mesh.size if mesh else 1
    return jax.random.randint(key, (-(-PROBED_ROWS // devices) * devices,), 0, rows)


def ascent_step(slopes: Array, gain: Array) -> Array:
    """Steps [tasks, rows, size] whose root mean square length is 1 before it is limited."""
    step = slopes * gain[:, None, None]
    return step / jnp.maximum(jnp.linalg.norm(step, axis=-1, keepdims=True) / LONGEST_STEP, 1)
