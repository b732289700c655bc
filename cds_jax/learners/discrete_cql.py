"""CQL for actions that hold choices. Q has an output for each combination of their levels.

The penalty's logsumexp and the backup's maximum are then exact over the choices.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.sampler import Batch
from cds_jax.data.spaces import columns_of
from cds_jax.errors import CdsError
from cds_jax.learners.base import Finish, Metrics, bellman_loss
from cds_jax.learners.cql import Cql, CqlState
from cds_jax.learners.networks import Critics, Params, TaskNetwork

MOST_COMBINATIONS = 1_024


@dataclasses.dataclass(frozen=True)
class ChoiceCritics(Critics):
    """They take whole actions, or with `over_choices` only the columns that are no choices."""

    over_choices: Literal["max", "logsumexp"] | None = None

    @property
    def counts(self) -> list[int]:
        return [count for _, count in self.architecture.spaces.choices]

    @property
    def free(self) -> list[int]:
        """The columns that are no choices."""
        choices = dict(self.architecture.spaces.choices)
        return [i for i in range(self.architecture.action_size) if i not in choices]

    @property
    def _network(self) -> TaskNetwork:
        plain = super()._network
        size = plain.architecture.action_size - sum(self.counts)
        shape = dataclasses.replace(plain.architecture, action_size=size)
        outputs = math.prod(self.counts)
        return dataclasses.replace(
            plain, architecture=shape, outputs=outputs, takes_actions=size > 0
        )

    def whole(self, free: Array, combination: Array) -> Array:
        """The actions [..., size] that have these free columns and this number of a combination."""
        table = jnp.array([*itertools.product(*(np.linspace(-1, 1, n) for n in self.counts))])
        order = np.argsort([*self.free, *dict(self.architecture.spaces.choices)])
        return columns_of(jnp.concatenate([free, table[combination]], -1), order.tolist())

    def pick(self, values: Array, actions: Array) -> Array:
        """From the `values` [..., combinations], that of each action's own."""
        number: Any = 0
        for level, count in zip(self.architecture.spaces.levels(actions), self.counts, strict=True):
            number = number * count + level
        return jnp.sum(values * jax.nn.one_hot(number.astype(int), values.shape[-1]), axis=-1)

    def of_choices(
        self, params: Params, observations: Array, free: Array, tasks: Array | None = None
    ) -> Array:
        """[critics, tasks, rows, proposals, combinations] for [tasks, rows, proposals, free]."""
        if not self.free:
            return self._outputs(params, observations, None, tasks)[..., None, :]
        embedded = self.architecture.spaces.embed(self.whole(free, jnp.zeros(free.shape[:-1], int)))
        return self._outputs(params, observations, embedded[..., : -sum(self.counts)], tasks)

    def of_proposals(
        self, params: Params, observations: Array, actions: Array, tasks: Array | None = None
    ) -> Array:
        free = actions if self.over_choices else columns_of(actions, self.free)
        values = self.of_choices(params, observations, free, tasks)
        if self.over_choices is None:
            return self.pick(values, actions)
        return (jnp.max if self.over_choices == "max" else jax.nn.logsumexp)(values, axis=-1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MixedCql(Cql):
    """The actor gives the columns that are no choices, and Q makes the choices to go with them."""

    def __post_init__(self) -> None:
        if (count := math.prod(self.critics.counts)) > MOST_COMBINATIONS:
            raise CdsError(
                f"The choices in an action have {count:,} combinations, and cql takes at most "
                f"{MOST_COMBINATIONS:,}. Use the default learner."
            )

    @property
    def takes_choices(self) -> bool:
        return True

    @property
    def critics(self) -> ChoiceCritics:
        return ChoiceCritics(self.architecture, self.num_critics)

    @property
    def actor_columns(self) -> list[int]:
        return self.critics.free

    @property
    def actor_critics(self) -> Critics:
        return dataclasses.replace(self.critics, over_choices="max")

    @property
    def penalised_critics(self) -> Critics:
        return dataclasses.replace(self.critics, over_choices="logsumexp")

    def act(
        self, state: Any, observations: Array, key: Array | None = None, tasks: Array | None = None
    ) -> Array:
        free = super().act(state, observations, key, tasks)
        values = self.critics.of_choices(
            state.critics.params, observations, free[:, :, None], tasks
        )
        values = values.min(axis=0)[:, :, 0]
        if key is not None:  # The penalty's softmax is the policy that it is conservative about.
            values += jax.random.gumbel(jax.random.fold_in(key, 1), values.shape)
        return self.critics.whole(free, values.argmax(axis=-1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiscreteCql(MixedCql):
    """With nothing but choices there is no actor, and one pass gives every value."""

    @property
    def actor(self) -> Any:
        return _NoActor()

    def _values(self, params: Params, observations: Array) -> Array:
        return self.critics.of_choices(params, observations, observations[..., :0])[..., 0, :]

    def loss(
        self, values: Array, state: CqlState, batch: Batch, weights: Array
    ) -> tuple[Array, Metrics]:
        """w * (error^2 / 2 + beta * (logsumexp Q(s, .) - Q(s, a))), from Q of every choice."""
        q = self.critics.pick(values, batch.actions)
        following = self._values(state.target_critics, batch.next_observations).min(axis=0)
        bellman = bellman_loss(q, self.capped_target(state, batch, following.max(axis=-1)), weights)
        gap = jnp.clip(jax.nn.logsumexp(values, axis=-1) - q, min=self.min_gap)
        metrics = self.critic_metrics(state, q, bellman, gap, weights)
        return metrics["loss/critic"], metrics

    def begin_update(self, state: CqlState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        of_batch = functools.partial(self._values, observations=batch.observations)
        values, pull_back = jax.vjp(of_batch, state.critics.params)

        def finish(weights: Array) -> tuple[CqlState, Metrics]:
            slopes, metrics = jax.grad(self.loss, has_aux=True)(values, state, batch, weights)
            return self.step_critics(state, pull_back(slopes)[0], metrics["gap"]), metrics

        return self.critics.pick(values, batch.actions).min(axis=0), finish


class _NoActor:
    """A network with no parameters and no outputs."""

    def init(self, key: Array) -> Params:
        return {}

    def __call__(self, params: Params, observations: Array, tasks: Array | None = None) -> Array:
        return observations[..., :0]
