"""The small network that both the model of the dynamics and the cloned behaviour are made of."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cds_jax.learners.networks import Params

WIDTH, LAYERS, BATCH_SIZE, LEARNING_RATE = 128, 3, 128, 3e-3
LOG_STD_RANGE = -5.0, 1.0


class Examples(NamedTuple):
    """Standardised rows, in the order of the log. A label that is not known is NaN."""

    states: Any
    actions: Any
    changes: Any
    rewards: Any  # [rows, tasks], like the terminals.
    terminals: Any
    ages: Any  # How many steps of its episode came before each row.

    def past(self, rows: Any, lags: int) -> Any:
        """The steps before these rows, the latest first. Those before an episode are all 0."""
        xp, back = self.ages.__array_namespace__(), np.arange(1, lags + 1)
        earlier = xp.maximum(rows[..., None] - back, 0)
        steps = as_past(xp.nan_to_num(self.changes[earlier]), self.actions[earlier])
        steps *= (self.ages[rows][..., None] >= back)[..., None]
        return steps.reshape(*rows.shape, lags * steps.shape[-1])


def as_past(changes: Any, actions: Any) -> Any:
    xp = changes.__array_namespace__()
    return xp.concat([changes, actions, xp.ones_like(actions[..., :1])], axis=-1)


@dataclasses.dataclass(frozen=True)
class Units:
    mean: np.ndarray
    gain: np.ndarray

    def scale(self, x: np.ndarray) -> np.ndarray:
        return ((x - self.mean) * self.gain).astype(np.float32)

    def unscale(self, x: np.ndarray) -> np.ndarray:
        std = np.divide(1, self.gain, out=np.zeros_like(self.gain), where=self.gain > 0)
        return self.mean + std * x


class Network(nn.Module):
    """Its first `linear` outputs also get a linear function of the inputs."""

    outputs: int
    linear: int
    octaves: int = 0  # Of sines of the states.

    @nn.compact
    def __call__(self, states: Array, *others: Array) -> Array:
        inputs = jnp.concatenate([states, *others], axis=-1)
        angles = [states * 2.0 ** (octave + 1) for octave in range(self.octaves)]
        dense = functools.partial(nn.Dense, precision="highest")
        output = functools.partial(dense, kernel_init=nn.initializers.zeros)
        x = jnp.concatenate([inputs, *map(jnp.sin, angles), *map(jnp.cos, angles)], axis=-1)
        x = nn.silu(dense(WIDTH)(x))
        for _ in range(LAYERS - 1):
            x += nn.silu(dense(WIDTH)(x))
        y = output(self.outputs)(x)
        return y.at[..., : self.linear].add(output(self.linear)(inputs)) if self.linear else y


def log_stds(outputs: Array) -> Array:
    low, high = LOG_STD_RANGE
    return low + nn.softplus(high - low - nn.softplus(high - outputs))


def minimize(loss: Callable[[Params, Array], Array], params: Params, batches: Array) -> Params:
    """Adam, with one update for each line of rows in `batches`."""
    steps = len(batches)
    rate = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, 100, steps, LEARNING_RATE / 100)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def update(carry: tuple, rows: Array) -> tuple[tuple, None]:
        changes, state = adam.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (optax.apply_updates(carry[0], changes), state), None

    return jax.lax.scan(update, (params, adam.init(params)), batches)[0][0]


def draw(rows: np.ndarray, weights: np.ndarray, shape: Any, seed: int) -> np.ndarray:
    chances = weights[rows] / weights[rows].sum()
    return np.random.default_rng(seed).choice(rows, shape, p=chances).astype(np.int32)
