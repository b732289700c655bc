"""What every learner offers to the training step."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from ml_collections import ConfigDict

from cds_jax.config.settings import FRACTION, NON_NEGATIVE, POSITIVE, Bounds, read, setting
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.networks import Architecture, Critics, Params
from cds_jax.learners.trainable import Adam

State = Any
Metrics = dict[str, Array]
Finish = Callable[[Array], tuple[State, Metrics]]


def bellman_loss(q: Array, target: Array, weights: Array) -> Array:
    """Half the weighted squared error, summed over the critics of q [critics, tasks, rows]."""
    return jnp.mean(weights * 0.5 * ((q - target) ** 2).sum(axis=0))


def weighted_mean(values: Array, weights: Array) -> Array:
    """Over each task's rows, from [tasks, rows] to [tasks]."""
    return (weights * values).sum(axis=-1) / weights.sum(axis=-1)


def normalized_q(q: Array, weights: Array) -> Array:
    """Q [tasks, rows] over its task's mean |Q|, so that an actor's loss has no units (TD3+BC)."""
    size = jax.lax.stop_gradient(weighted_mean(jnp.abs(q), weights))
    return q / (size[:, None] + 1e-6)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learner(abc.ABC):
    """Networks and losses, without state. A subclass's own settings are its config section.

    Arrays are [tasks, rows, ...] in the networks' units: actions lie in [-1, 1].
    """

    takes_images: ClassVar[bool] = False
    # Whether it can learn from a joint batch, whose states and actions are [groups, rows, size].
    takes_joint_batches: ClassVar[bool] = False

    architecture: Architecture
    on_one_cpu: bool
    steps: int = setting(50_000, "The number of updates.", POSITIVE)
    target_rate: float = setting(
        0.02,
        "How far target networks move towards their networks in each update.",
        Bounds("above 0 and at most 1", lambda x: 0 < x <= 1),
    )
    final_rate_share: float = setting(
        1.0,
        "Learning rates fall along a cosine to this share of their first value.",
        FRACTION,
        chosen=True,
    )
    actor_decay: float = setting(
        0.0, "The actor's weight decay, as in AdamW.", NON_NEGATIVE, chosen=True
    )

    @classmethod
    def create(cls, config: ConfigDict, **fields: Any) -> "Learner":
        """With the settings of its section. `fields` are those that all learners have."""
        return read(cls, {}, **fields | dict(config.get(config.learner, {})))

    @property
    def has_critic(self) -> bool:
        return True

    @property
    def takes_choices(self) -> bool:
        """Whether it can act on `architecture.spaces.choices`. Otherwise it is given none."""
        return False

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers a plan is drawn from."""
        return 0

    @abc.abstractmethod
    def init(self, key: Array) -> State:
        """Everything that `update` changes, as a tree of arrays."""

    def conservative_q(self, state: State, observations: Any, actions: Array, key: Array) -> Array:
        """The values [tasks, rows] that sharing rules compare. By default the lowest critic's."""
        return self.critics(state.critics.params, observations, actions).min(axis=0)

    @abc.abstractmethod
    def update(
        self, state: State, batch: Batch, weights: Array, key: Array
    ) -> tuple[State, Metrics]:
        """One gradient step, with every loss weighted by row. Metrics are scalars or [tasks]."""

    @abc.abstractmethod
    def act(
        self,
        state: State,
        observations: Any,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        """The policy's best guess, or with a key a sample. `tasks` is as in `TaskNetwork`."""

    def plan(
        self, state: State, observations: Any, noise: Array | None, tasks: Array | None = None
    ) -> Array:
        """The actions [tasks, rows, steps, size] that a controller takes before it plans again.

        `noise` is [tasks, rows, noise_size], or None for the best guess.
        """
        return self.act(state, observations, tasks=tasks)[:, :, None]

    def begin_update(self, state: State, batch: Batch, key: Array) -> tuple[Array, Finish]:
        """The batch's conservative Q, and `update` with only the weights left to give.

        A learner whose update needs the same values is a `TwoStageLearner`.
        """
        q = self.conservative_q(state, batch.observations, batch.actions, key)
        return q, functools.partial(self.update, state, batch, key=key)

    def q_by_task(self, state: State, observations: Any, actions: Array, key: Array) -> Array:
        """The conservative Q of every row for every task, [any task, tasks, rows]."""
        tasks, rows = actions.shape[:2]
        observations, actions = (
            jnp.broadcast_to(x.reshape(tasks * rows, -1), (tasks, tasks * rows, x.shape[-1]))
            for x in (observations, actions)
        )
        return self.conservative_q(state, observations, actions, key).reshape(tasks, tasks, rows)

    def pretrain(self, state: State, table: Table, key: Array) -> tuple[State, Metrics]:
        """Work on the whole dataset, done once before the first update."""
        return state, {}

    @property
    def num_critics(self) -> int:
        return self.architecture.critics

    @property
    def critics(self) -> Critics:
        return Critics(self.architecture, self.num_critics)

    def adam(self, rate: float, decay: float = 0.0) -> Adam:
        return Adam(rate, self.final_rate_share, self.steps, decay)

    def follow(self, target: Params, params: Params) -> Params:
        """Moves a target network towards the network that it trails."""
        return optax.incremental_update(params, target, self.target_rate)


class TwoStageLearner(Learner):
    """A learner that writes `begin_update` in place of `update`, to compute Q only once."""

    @abc.abstractmethod
    def begin_update(self, state: State, batch: Batch, key: Array) -> tuple[Array, Finish]: ...

    def update(
        self, state: State, batch: Batch, weights: Array, key: Array
    ) -> tuple[State, Metrics]:
        return self.begin_update(state, batch, key)[1](weights)
