"""The equations of Conservative Data Sharing (Yu et al. 2021).

They subtract large, close numbers, so they work in float32 and use no matrix product, which an
accelerator would round.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

SMALLEST_TEMPERATURE = 1e-8
DECAY = 0.995  # Of the running mean that is the temperature.


def sharing_threshold(q_own: Array, percentile: float) -> Array:
    """The value to beat, [tasks, 1], from each task's own values [tasks, own]."""
    chex.assert_rank(q_own, 2)
    return jnp.percentile(q_own.astype(jnp.float32), percentile, axis=1, keepdims=True)


def sharing_margin(q_shared: Array, q_own: Array, percentile: float) -> Array:
    """How far each shared transition's value lies above its target's own data (CDS, eq. 6).

    Args:
        q_shared: Conservative values of relabelled transitions, [tasks, shared].
        q_own: Conservative values of each task's own transitions, [tasks, own].
        percentile: The share of its own data, 0 to 100, that a transition has to beat.
    """
    chex.assert_rank(q_shared, 2)
    chex.assert_equal_shape_prefix([q_shared, q_own], 1)
    return q_shared.astype(jnp.float32) - sharing_threshold(q_own, percentile)


def soft_weights(margin: Array, temperature: ArrayLike) -> Array:
    """sigmoid(margin / temperature), for margins [tasks, batch] and one temperature or [tasks]."""
    return jax.lax.stop_gradient(jax.nn.sigmoid(margin / jnp.reshape(temperature, (-1, 1))))


def cds_weights(q_shared: Array, q_own: Array, percentile: float, temperature: ArrayLike) -> Array:
    """The weight of each shared transition, [tasks, shared]. It carries no gradient."""
    return soft_weights(sharing_margin(q_shared, q_own, percentile), temperature)


class Temperature(NamedTuple):
    """A running mean of the size of each task's margins (appendix B.1).

    The paper averages the margins themselves. They are mostly negative, and a negative
    temperature would reverse the weights.
    """

    total: Array  # [tasks]
    mass: Array  # How much has been averaged, so that the start at zero leaves no bias.

    @classmethod
    def create(cls, tasks: int) -> "Temperature":
        return cls(jnp.zeros(tasks), jnp.zeros(()))

    def update(self, margin: Array, decay: float = DECAY) -> "Temperature":
        size = jnp.abs(margin).mean(axis=1)
        return Temperature(decay * self.total + (1 - decay) * size, decay * self.mass + (1 - decay))

    def value(self, low: float = 0.0, high: float | None = None) -> Array:
        mean = self.total / jnp.maximum(self.mass, SMALLEST_TEMPERATURE)
        return jnp.clip(mean, max(low, SMALLEST_TEMPERATURE), high)
