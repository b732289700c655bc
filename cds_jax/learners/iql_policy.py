"""How a policy that IQL has trained acts.

Its actor proposes: a Gaussian its mean, or a flow several chunks. The critics then pick among the
chunks, or move the action up their gradient, as far as the run's evidence goes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.config.settings import FRACTION, NON_NEGATIVE, setting
from cds_jax.learners.ascent import SlopeScale, ascent_step, q_slopes
from cds_jax.learners.base import Learner
from cds_jax.learners.chunk_critics import ChunkCritics
from cds_jax.learners.distributions import LOG_STD_RANGE
from cds_jax.learners.evidence import Evidence
from cds_jax.learners.flow import ChunkScale, Flow
from cds_jax.learners.networks import Critics, Params, TaskNetwork
from cds_jax.learners.trainable import Trainable


class IqlState(NamedTuple):
    actor: Trainable
    critics: Trainable
    target_critics: Params
    value: Trainable
    slope_scale: SlopeScale | None = None  # Only with `ascent`.
    chunk_scale: ChunkScale | None = None  # Only with a flow.
    evidence: Evidence | None = None  # Only with `cautious`.


@dataclasses.dataclass(frozen=True, kw_only=True)
class IqlPolicy(Learner):
    ascent: float = setting(
        0.0,
        "The policy moves the actor's mean up the gradient of Q. This is the root mean square "
        "length of that step, in standard deviations of the actor.",
        NON_NEGATIVE,
        chosen=True,
    )
    least_breadth: float = setting(
        0.0,
        "With cautious, the weights and draws of every task take its breadth for at least this.",
        FRACTION,
        chosen=True,
    )
    dither: float = setting(
        0.0,
        "The noise that a Gaussian actor's controller adds, in the actor's standard deviations.",
        NON_NEGATIVE,
        chosen=True,
    )
    flow: Flow | None = None  # The actor, if it is no Gaussian.

    @property
    def takes_choices(self) -> bool:
        return self.flow is not None

    @property
    def noise_size(self) -> int:
        if self.flow:
            return self.flow.noise_size
        return self.architecture.action_size if self.dither else 0

    @property
    def has_chunks(self) -> bool:
        return self.flow is not None and self.flow.chunk > 1

    def critics_for(self, scale: ChunkScale | None) -> Critics:
        if scale is None or len(scale.mean) == 1:
            return self.critics
        return ChunkCritics(self.architecture, self.num_critics, scale=scale)

    @property
    def actor(self) -> TaskNetwork:
        if self.flow:
            return self.flow.network
        return TaskNetwork(self.architecture, self.architecture.action_size)

    @property
    def _is_amount(self) -> np.ndarray:
        size = self.architecture.action_size
        return np.isin(np.arange(size), self.architecture.spaces.amounts(size))

    def _trust(self, state: IqlState) -> Array:
        """From 0 to 1, how far each task follows its critics in preferring one action to another.

        Choices and angles have no gradient on which the critics could agree.
        """
        if not (state.evidence and self._is_amount.all()):
            return jnp.ones(self.architecture.tasks)
        return state.evidence.agreement * jnp.maximum(state.evidence.breadth, self.least_breadth)

    def _std(self, actor: Params, tasks: Array | None = None) -> Array:
        """Of the amounts in an action, [tasks, 1, size]. It is 0 for choices and angles."""
        log_std = actor["log_std"] if tasks is None else actor["log_std"][tasks]
        return jnp.exp(jnp.clip(log_std, *LOG_STD_RANGE)) * self._is_amount

    def _policy(
        self, actor: Params, observations: Array, tasks: Array | None = None
    ) -> tuple[Array, Array]:
        """The mean and log standard deviation of an unsquashed Gaussian."""
        log_std = actor["log_std"] if tasks is None else actor["log_std"][tasks]
        mean = jnp.tanh(self.actor(actor["mean"], observations, tasks=tasks))
        return mean, jnp.broadcast_to(jnp.clip(log_std, *LOG_STD_RANGE), mean.shape)

    def ascend(
        self, state: IqlState, observations: Array, mean: Array, tasks: Array | None
    ) -> Array:
        """The action one step from `mean` along the natural gradient of Q."""
        if state.slope_scale is None or not self.ascent:
            return mean
        std = self._std(state.actor.params, tasks)
        which = slice(None) if tasks is None else tasks
        critics = self.critics_for(state.chunk_scale)
        slopes = std * q_slopes(critics, state.critics.params, observations, mean, tasks)
        step = self.ascent * std * ascent_step(slopes.sum(axis=0), state.slope_scale.gain[which])
        if evidence := state.evidence:
            step *= (evidence.agreement * (1 - evidence.breadth))[which][:, None, None]
        return jnp.clip(mean + step, -1, 1)

    def _chunks(
        self, state: IqlState, observations: Array, noise: Array | None, tasks: Array | None
    ) -> Array:
        assert self.flow is not None and state.chunk_scale is not None
        params, scale = state.actor.params["mean"], state.chunk_scale
        drawn = self.flow.sample(params, scale, observations, noise, tasks)
        chunks = drawn[:, :, 0]
        if self.flow.draws > 1:
            critics = self.critics_for(scale)
            q = critics.of_chunks(state.critics.params, observations, drawn, tasks).sum(axis=0)
            order = np.arange(self.flow.draws, dtype="i4")
            trust = self._trust(state)[slice(None) if tasks is None else tasks]
            q = jnp.where(order <= order[-1] * trust[:, None, None], q, -jnp.inf)
            is_best = q.argmax(axis=-1)[..., None] == order
            chunks = (drawn * is_best[..., None, None]).sum(axis=2)
        first = self.ascend(state, observations, jnp.clip(chunks[:, :, 0], -1, 1), tasks)
        return jnp.concatenate([first[:, :, None], chunks[:, :, 1:]], axis=2)

    def plan(
        self, state: IqlState, observations: Array, noise: Array | None, tasks: Array | None = None
    ) -> Array:
        if self.flow:
            noise = None if noise is None else self.flow.temperature * noise
            return self._chunks(state, observations, noise, tasks)
        action = self.act(state, observations, tasks=tasks)
        if noise is not None and self.dither:
            action += self.dither * self._std(state.actor.params, tasks) * noise
        return jnp.clip(action, -1, 1)[:, :, None]

    def act(
        self,
        state: IqlState,
        observations: Array,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        if self.flow:
            noise = self.flow.noise(key, observations, tasks)
            return self._chunks(state, observations, noise, tasks)[:, :, 0]
        mean, log_std = self._policy(state.actor.params, observations, tasks)
        mean = self.ascend(state, observations, mean, tasks)
        if key is None:
            return mean
        return jnp.clip(mean + jnp.exp(log_std) * jax.random.normal(key, mean.shape), -1, 1)
