"""Attentive contrastive learning of a state encoder (Yang and Nachum 2021; CDS appendix C.3)."""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cds_jax.config.settings import POSITIVE, Bounds, setting
from cds_jax.data.sampler import Table
from cds_jax.learners.base import Metrics
from cds_jax.learners.layers import LAYER_NORM_EPSILON
from cds_jax.learners.networks import Architecture, Mlp, Params
from cds_jax.learners.trainable import Adam, Trainable

REPLACED, SWAPPED, KEPT = 0.3, 0.15, 0.15  # The shares of inputs that have to be predicted.
HEADS = 4
WINDOW = 8  # The consecutive steps that are seen together.
HELD_OUT_EVERY = 10  # Each tenth stretch of rows only measures the accuracy.
STRETCH = 200


class Windows(NamedTuple):
    """Consecutive steps, [windows, steps, size]."""

    observations: Array
    actions: Array
    rewards: Array  # One for each task.
    valid: Array  # [windows, steps]. False past the end of the first step's episode.


def sample_windows(table: Table, key: Array, count: int, steps: int, held_out: bool) -> Windows:
    """Windows from the stretches of rows that are for training, or from the others."""
    size = len(table.observations)
    stretch = max(1, min(STRETCH, size // HELD_OUT_EVERY))
    period = min(stretch * HELD_OUT_EVERY, size)
    first, last = (0, stretch) if held_out else (stretch, period)
    cycle_key, offset_key = jax.random.split(key)
    cycles = jax.random.randint(cycle_key, (count, 1), 0, size // period)
    offsets = jax.random.randint(offset_key, (count, 1), first, last) + jnp.arange(steps)
    rows = cycles * period + jnp.minimum(offsets, last - 1)
    ends = table.episode_ends[rows]
    valid = (jnp.cumsum(ends, axis=1) - ends == 0) & (offsets < last)
    return Windows(table.observations[rows], table.actions[rows], table.rewards[rows], valid)


class Predictor(nn.Module):
    """Masks encoded states, actions and rewards, and predicts the states by attention."""

    width: int

    def _mask(self, x: Array, name: str, key: Array) -> tuple[Array, Array]:
        chance = jax.random.uniform(key, (*x.shape[:2], 1))
        token = self.param(f"{name}_token", nn.initializers.normal(), x.shape[-1:])
        swapped = jnp.where(chance < REPLACED + SWAPPED, jnp.roll(x, 1, axis=0), x)
        asked = chance[..., 0] < REPLACED + SWAPPED + KEPT
        return jnp.where(chance < REPLACED, token, swapped), asked

    @nn.compact
    def __call__(self, states: Array, windows: Windows, key: Array) -> tuple[Array, Array]:
        """Predictions like `states`, and where they count."""
        keys = jax.random.split(key, 3)
        states, asked = self._mask(states, "state", keys[0])
        actions, _ = self._mask(windows.actions, "action", keys[1])
        rewards, _ = self._mask(windows.rewards, "reward", keys[2])
        x = nn.Dense(self.width)(jnp.concatenate([states, actions, rewards], axis=-1))
        x = x + self.param("position", nn.initializers.normal(0.1), x.shape[1:])
        attention = nn.MultiHeadDotProductAttention(HEADS)
        x = nn.LayerNorm()(x + attention(x, mask=windows.valid[:, None, None]))
        x = nn.LayerNorm()(x + nn.Dense(self.width)(nn.relu(nn.Dense(self.width)(x))))
        return nn.Dense(states.shape[-1])(x), asked & windows.valid


def info_nce(predictions: Array, encodings: Array, asked: Array) -> tuple[Array, Array]:
    """The loss and accuracy of picking each true encoding among all windows' at that step."""
    logits = jnp.einsum("itd,jtd->itj", predictions, encodings) / encodings.shape[-1] ** 0.5
    truth = jnp.broadcast_to(jnp.arange(len(logits))[:, None], asked.shape)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, truth)
    share = asked / jnp.maximum(asked.sum(), 1)
    return jnp.sum(share * losses), jnp.sum(share * (logits.argmax(axis=-1) == truth))


@dataclasses.dataclass(frozen=True)
class Acl:
    architecture: Architecture
    enabled: bool = setting(False, "Pre-trains a state encoder and freezes it before the learner.")
    steps: int = setting(5_000, "The updates of pre-training.", POSITIVE)
    hidden: tuple[int, ...] = setting((256, 256), "The encoder's hidden layers.", POSITIVE)
    outputs: int = setting(
        256,
        "The encoding's size.",
        Bounds("a positive multiple of 4", lambda x: x > 0 and x % 4 == 0),
    )
    batch_size: int = setting(64, "The windows in a batch, each a negative for the rest.", POSITIVE)
    rate: float = setting(3e-4, "The learning rate.", POSITIVE)

    @property
    def _encoder(self) -> Mlp:
        shape = dataclasses.replace(self.architecture, hidden=self.hidden)
        return Mlp(shape, self.outputs, layer_norm=False)

    def init(self, key: Array) -> Params:
        states = self.architecture.features(jnp.zeros((1, self.architecture.observation_size)))
        return self._encoder.init(key, states)["params"]

    def encode(self, params: Params, observations: Array) -> Array:
        """Encodings of mean 0 and standard deviation 1, whatever their scale in pre-training."""
        x = self._encoder.apply({"params": params}, self.architecture.features(observations))
        return jax.nn.standardize(jnp.asarray(x), epsilon=LAYER_NORM_EPSILON)

    def _score(
        self, params: Params, table: Table, key: Array, held_out: bool
    ) -> tuple[Array, Array]:
        window_key, mask_key = jax.random.split(key)
        windows = sample_windows(table, window_key, self.batch_size, WINDOW, held_out)
        states = self.encode(params["encoder"], windows.observations)
        predictions, asked = Predictor(self.outputs).apply(
            params["head"], states, windows, mask_key
        )
        return info_nce(predictions, states, jnp.asarray(asked))

    def fit(self, encoder: Params, table: Table, key: Array) -> tuple[Params, Metrics]:
        init_key, train_key, test_key = jax.random.split(key, 3)
        windows, adam = sample_windows(table, key, 2, WINDOW, False), Adam(self.rate)
        states = self.encode(encoder, windows.observations)
        head = Predictor(self.outputs).init(init_key, states, windows, key)

        def step(trainable: Trainable, key: Array) -> tuple[Trainable, None]:
            gradients, _ = jax.grad(self._score, has_aux=True)(trainable.params, table, key, False)
            return adam.step(trainable, gradients), None

        start = adam.init({"encoder": encoder, "head": head})
        params = jax.lax.scan(step, start, jax.random.split(train_key, self.steps))[0].params
        losses, accuracies = jax.lax.map(
            lambda key: self._score(params, table, key, True), jax.random.split(test_key, 20)
        )
        return params["encoder"], {
            "acl/held_out_loss": losses.mean(),
            "acl/held_out_accuracy": accuracies.mean(),
            "acl/chance_accuracy": jnp.asarray(1 / self.batch_size),
        }
