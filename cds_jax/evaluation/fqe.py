"""Fitted Q evaluation (Le et al. 2019) of many independent problems at once."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cds_jax.learners.networks import Architecture, Params, TaskNetwork
from cds_jax.learners.trainable import Adam

HIDDEN, BATCH_SIZE, LEARNING_RATE = (64, 64), 128, 1e-3
MOST_DRAWS = 1_280_000  # For each network. A longer fit has smaller batches.
# An error of the values shrinks by e in each 1 / (1 - discount) refreshes of the target network.
CONTRACTIONS = 12.0
SNAPSHOTS = 10


class Transitions(NamedTuple):
    """Arrays of [problems, rows, ...]. A problem is a task's policy, or its logged behaviour."""

    observations: Array
    actions: Array
    signals: Array  # [..., 2]: the reward, and the time that the next pair is outside the data.
    next_observations: Array
    next_actions: Array  # Those that the policy takes.
    discounts: Array


class Members(NamedTuple):
    """The networks to fit, [members, ...]: the problem of each, and the rows that it draws from."""

    problems: Array
    rows: Array


def steady_signals(signals: Any, goes_on: Any, discount: float) -> Any:
    """The discounted mean of each signal if it came on every step. A terminal's comes only once.

    No value can lie beyond these, or beyond 0.
    """
    return signals * (1 - discount + discount * goes_on)


@dataclasses.dataclass(frozen=True)
class Fqe:
    """A network's two outputs are the discounted means of the two signals."""

    members: int
    observation_size: int
    action_size: int
    discount: float
    steps: int

    @property
    def network(self) -> TaskNetwork:
        sizes = self.members, self.observation_size, self.action_size
        return TaskNetwork(Architecture(*sizes, HIDDEN, separate=True), 2, True, layer_norm=True)

    def values(self, params: Params, observations: Array, actions: Array) -> Array:
        """[members, rows, 2], from arrays of [members, rows, size]."""
        return self.network(params, observations, actions[:, :, None])[:, :, 0]

    def loss(self, params: Params, target: Params, batch: Transitions, bounds: Array) -> Array:
        later = self.values(target, batch.next_observations, batch.next_actions)
        later = jnp.clip(later, bounds[:, None, 0], bounds[:, None, 1])
        wanted = (1 - self.discount) * batch.signals + batch.discounts[..., None] * later
        errors = self.values(params, batch.observations, batch.actions) - wanted
        return jnp.mean(errors**2, axis=1).sum()

    def fit(
        self, data: Transitions, members: Members, probes: tuple[Array, Array], key: Array
    ) -> Array:
        """The values of `probes` at even intervals of training, [SNAPSHOTS, members, rows, 2].

        Args:
            data: Standardised.
            members: Which problem and which of its rows each network learns.
            probes: Observations and actions, [problems, rows, size].
            key: For the weights and the batches.
        """
        steady = steady_signals(data.signals, data.discounts[..., None] > 0, self.discount)
        low, high = jnp.minimum(steady.min(1), 0), jnp.maximum(steady.max(1), 0)
        bounds = jnp.stack([low, high.at[:, 1].min(1)], axis=1)[members.problems]
        rate = min(1.0, CONTRACTIONS / ((1 - self.discount) * self.steps))
        adam = Adam(LEARNING_RATE, 0.02, self.steps)
        batch_size = min(BATCH_SIZE, MOST_DRAWS // self.steps // 16 * 16)

        def update(carry: tuple, key: Array) -> tuple[tuple, None]:
            model, target = carry
            draws = jax.random.randint(key, (self.members, batch_size), 0, members.rows.shape[1])
            rows = jnp.take_along_axis(members.rows, draws, axis=1)
            batch = jax.tree.map(lambda x: x[members.problems[:, None], rows], data)
            model, _ = adam.minimize(model, lambda x: self.loss(x, target, batch, bounds))
            return (model, optax.incremental_update(model.params, target, max(rate, 0.01))), None

        def stretch(carry: tuple, key: Array) -> tuple[tuple, Array]:
            carry, _ = jax.lax.scan(update, carry, jax.random.split(key, self.steps // SNAPSHOTS))
            return carry, self.values(carry[1], *(x[members.problems] for x in probes))

        init_key, key = jax.random.split(key)
        params = self.network.init(init_key)
        return jax.lax.scan(stretch, (adam.init(params), params), jax.random.split(key, SNAPSHOTS))[
            1
        ]
