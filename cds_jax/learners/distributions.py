"""Distributions over actions in [-1, 1]."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

LOG_STD_RANGE = (-5.0, 2.0)
# Logged actions sit on the bounds, where the inverse of tanh is infinite.
LARGEST_ACTION = 0.999


def gaussian_log_density(x: Array, mean: Array, log_std: Array) -> Array:
    """Of a diagonal Gaussian, summed over the last axis."""
    z = (x - mean) * jnp.exp(-log_std)
    return -jnp.sum(0.5 * z**2 + log_std + 0.5 * math.log(2 * math.pi), axis=-1)


class TanhGaussian(NamedTuple):
    """A diagonal Gaussian squashed by tanh. Both fields are [..., action size]."""

    mean: Array
    log_std: Array

    @classmethod
    def from_outputs(cls, outputs: Array) -> "TanhGaussian":
        """Reads a network's outputs as the means, then the log standard deviations."""
        mean, log_std = jnp.split(outputs, 2, axis=-1)
        return cls(mean, jnp.clip(log_std, *LOG_STD_RANGE))

    def mode(self) -> Array:
        return jnp.tanh(self.mean)

    def sample(self, key: Array) -> tuple[Array, Array]:
        """One action for each state, and its log density."""
        raw = self.mean + jnp.exp(self.log_std) * jax.random.normal(key, self.mean.shape)
        return jnp.tanh(raw), self._log_density_before_tanh(raw)

    def sample_many(self, key: Array, count: int) -> tuple[Array, Array]:
        """Actions [..., count, size] and their log densities [..., count]."""
        return TanhGaussian(*(jnp.repeat(x[..., None, :], count, -2) for x in self)).sample(key)

    def log_density(self, actions: Array) -> Array:
        raw = jnp.arctanh(jnp.clip(actions, -LARGEST_ACTION, LARGEST_ACTION))
        return self._log_density_before_tanh(raw)

    def _log_density_before_tanh(self, raw: Array) -> Array:
        log_slope = 2 * (math.log(2) - raw - jax.nn.softplus(-2 * raw))
        return gaussian_log_density(raw, self.mean, self.log_std) - log_slope.sum(axis=-1)


def stratified_draws(probabilities: Array, count: int, key: Array) -> Array:
    """Indices [..., count] into the last axis, one from each of `count` equal parts of its mass."""
    below = jnp.cumsum(probabilities, axis=-1)[..., None, :-1]
    levels = (jnp.arange(count) + jax.random.uniform(key, (*probabilities.shape[:-1], 1))) / count
    return jnp.sum(below <= levels[..., None], axis=-1)


def sample_uniform(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Actions of `shape` from all of [-1, 1], and their log densities."""
    actions = jax.random.uniform(key, shape, minval=-1.0, maxval=1.0)
    return actions, jnp.full(shape[:-1], -shape[-1] * math.log(2))
