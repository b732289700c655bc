"""What learners with a squashed Gaussian actor have in common."""

import dataclasses
from typing import Any

from jax import Array

from cds_jax.learners.base import Learner
from cds_jax.learners.distributions import TanhGaussian
from cds_jax.learners.networks import Params, TaskNetwork


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActorCritic(Learner):
    """Its state has a `Trainable` called `actor`."""

    actor_rate: float
    critic_rate: float

    @property
    def actor_columns(self) -> list[int]:
        """The columns of an action that the actor gives."""
        return list(range(self.architecture.action_size))

    @property
    def actor(self) -> TaskNetwork:
        return TaskNetwork(self.architecture, 2 * len(self.actor_columns))

    def policy(
        self, params: Params, observations: Array, tasks: Array | None = None
    ) -> TanhGaussian:
        return TanhGaussian.from_outputs(self.actor(params, observations, tasks=tasks))

    def act(
        self, state: Any, observations: Array, key: Array | None = None, tasks: Array | None = None
    ) -> Array:
        policy = self.policy(state.actor.params, observations, tasks)
        return policy.mode() if key is None else policy.sample(key)[0]
