"""What a run measures of each task, to decide how far its policy may leave its clone.

It leaves it only as far as the critics agree on which way is better. Where the data holds many
behaviours, the actor then favours the better ones. Where it holds one, such weights are only noise,
and the policy moves up the gradient of Q instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cds_jax.learners.ascent import DECAY
from cds_jax.learners.base import weighted_mean

NARROW, BROAD = 0.15, 0.4  # Shares of the actions' variance that the actor leaves unexplained.
DOUBTED, TRUSTED = 0.3, 0.5  # Correlations between the gradients of the critics.


def _add(total: Array, values: Array, weights: Array) -> Array:
    return DECAY * total + (weights * values).sum(axis=1)


def _ramp(part: Array, whole: Array, low: float, high: float) -> Array:
    return jnp.clip((part / jnp.maximum(whole, 1e-30) - low) / (high - low), 0, 1)


class Evidence(NamedTuple):
    """Running sums, [tasks]."""

    unexplained: Array  # The actor's variance.
    variance: Array  # That of the logged actions.
    between: Array  # The product of two critics' gradients.
    within: Array  # The square of one critic's.

    @classmethod
    def create(cls, tasks: int) -> "Evidence":
        return cls(jnp.ones(tasks), jnp.ones(tasks), jnp.zeros(tasks), jnp.zeros(tasks))

    def with_actions(self, actions: Array, std: Array, weights: Array) -> "Evidence":
        """Takes in actions [tasks, rows, size], and the actor's standard deviation."""
        columns = jnp.moveaxis(actions, -1, 0)
        centred = columns - weighted_mean(columns, weights)[..., None]
        return self._replace(
            unexplained=_add(self.unexplained, (std**2).sum(axis=-1), weights),
            variance=_add(self.variance, (centred**2).sum(axis=0), weights),
        )

    def with_slopes(self, slopes: Array, weights: Array) -> "Evidence":
        """Takes in the gradients of Q in the actions, [critics, tasks, rows, size]."""
        within = (slopes**2).sum(axis=(0, -1))
        between = ((slopes.sum(axis=0) ** 2).sum(axis=-1) - within) / max(len(slopes) - 1, 1)
        return self._replace(
            between=_add(self.between, between, weights), within=_add(self.within, within, weights)
        )

    @property
    def breadth(self) -> Array:
        """From 0 for data that holds one behaviour to 1 for many."""
        return _ramp(self.unexplained, self.variance, NARROW, BROAD)

    @property
    def agreement(self) -> Array:
        """From 0 for critics whose gradients are unrelated to 1. A lone critic has 0."""
        return _ramp(self.between, self.within, DOUBTED, TRUSTED)
