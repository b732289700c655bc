"""The algorithm of one update: a stratified batch, sharing weights, and the learner's step."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from ml_collections import ConfigDict

from cds_jax.config import settled
from cds_jax.data.groups import for_each_task
from cds_jax.data.images.stream import Stream
from cds_jax.data.joint import JointSampler
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners import make_learner
from cds_jax.learners.base import Learner, Metrics, State
from cds_jax.sharing import RuleState, Sharing, Values
from cds_jax.training.metrics import weights_by_source
from cds_jax.training.placement import BY_ROW, Placement


class TrainState(NamedTuple):
    """Everything that training changes. Batches follow from `key` and `step`."""

    step: Array
    key: Array
    learner: State
    sharing: RuleState

    def step_keys(self) -> Array:
        """This step's, for sampling, for the learner and for the rule."""
        return jax.random.split(jax.random.fold_in(self.key, self.step), 3)


def rule_inputs(
    learner: Learner,
    state: State,
    observations: Any,
    actions: Array,
    same_skill: Array,
    key: Array,
) -> Values:
    """All that any rule may ask about rows of [tasks, rows, size]."""

    def q(actions: Array) -> Array:
        return learner.conservative_q(state, observations, actions, key)

    logged = q(actions)
    if 1 < len(actions) < len(logged):
        observations, actions = (for_each_task(x, len(logged)) for x in (observations, actions))
    q_by_task = (
        jnp.repeat(logged[:, None], len(logged), axis=1)  # One joint line has all of them already.
        if len(actions) < len(logged)
        else learner.q_by_task(state, observations, actions, key)
    )
    return Values(logged, q(learner.act(state, observations, key)), q_by_task, same_skill)


@dataclasses.dataclass(frozen=True)
class Trainer:
    """The fixed parts of a training step.

    Attributes:
        learner: The networks and losses.
        sharing: The rule.
        skills: Each task's, if it has one.
        own: How many of a task's rows in a batch are its own.
        shared: How many are borrowed.
        discount: Of future rewards.
        backup_steps: How many logged steps a Bellman target spans.
        placement: How the step's arrays lie on the devices.
        alternating: Whether own and borrowed rows take turns. Otherwise all own rows come first.
        joint: Draws the batches, if tasks learn from the same transitions.
        feature_noise: The standard deviation of what is added to a frozen encoder's features.
    """

    learner: Learner
    sharing: Sharing
    skills: tuple[str | None, ...]
    own: int
    shared: int
    discount: float
    backup_steps: int
    placement: Placement
    alternating: bool = False
    joint: JointSampler | None = None
    feature_noise: float = 0.0

    @classmethod
    def create(
        cls,
        config: ConfigDict,
        table: Table | Stream,
        skills: Sequence[str | None],
        mesh: Mesh | None = None,
    ) -> "Trainer":
        config, sharing = settled(config), Sharing.from_config(config)
        shared = config.batch_size // 2 if sharing.borrows and table.has_rows_to_share else 0
        observation_size, action_size, image_shape = table.sizes
        placement = Placement.create(config, mesh)
        on_one_cpu, mesh = placement.on_one_cpu, placement.mesh
        sizes, spaces = (len(skills), observation_size, action_size), getattr(table, "spaces", None)
        learner = make_learner(config, *sizes, on_one_cpu, image_shape, mesh, spaces)
        own, horizon = config.batch_size - shared, (config.discount, config.backup_steps)
        trainer = cls(learner, sharing, tuple(skills), own, shared, *horizon, placement)
        if spaces and spaces.features:
            trainer = dataclasses.replace(trainer, feature_noise=config.encoder.noise)
        if shared and config.network.heads and learner.takes_joint_batches:
            assert isinstance(table, Table)
            joint = JointSampler.create(table, own)
            if joint.rows % placement.row_shards == 0:
                trainer = dataclasses.replace(trainer, joint=joint)
        return trainer

    def init(self, seed: Array | int) -> TrainState:
        init_key, key = jax.random.split(jax.random.PRNGKey(seed))
        sharing = self.sharing.init(len(self.skills))
        return TrainState(jnp.zeros((), jnp.int32), key, self.learner.init(init_key), sharing)

    @functools.cached_property
    def _compiled_init(self) -> jax.stages.Wrapped:
        # It runs once for a seed, so optimising its code would only cost time.
        return jax.jit(self.init, compiler_options={"xla_backend_optimization_level": 0})

    def first_state(self, seed: int) -> TrainState:
        """`init` as NumPy arrays."""
        return jax.device_get(self._compiled_init(np.uint32(seed)))

    def draw(self, state: TrainState, table: Table) -> tuple[Array, Array]:
        """The rows [tasks, rows] and the keys of the update that follows `state`."""
        keys = state.step_keys()
        return self._sample_rows(table, keys[0]), keys

    def _sample_rows(self, table: Table, key: Array) -> Array:
        if self.joint:
            return table.favour(self.joint.sample_rows(key), key)
        return table.sample_rows(key, self.own, self.shared)

    def sample(self, table: Table, key: Array) -> Batch:
        return self.gather(table, self._sample_rows(table, key))

    def gather(self, table: Table, rows: Array) -> Batch:
        rows = self.placement.constrain(rows)
        share = self.placement.constrain(rows, BY_ROW)
        batch = table.gather(share, self.discount, self.backup_steps)
        return batch._replace(sources=self.placement.constrain(table.sources(rows)))

    def for_stream(self) -> "Trainer":
        """Own and borrowed rows alternate in a streamed batch, so each process supplies both."""
        return dataclasses.replace(self, alternating=self.shared > 0)

    def same_skill(self, sources: Any) -> Array:
        """Whether each row [tasks, rows] was logged by a task with the skill of its target."""
        ids = {skill: i for i, skill in enumerate(self.skills)} | {None: -1}
        own = np.array([ids[skill] for skill in self.skills])[:, None]
        return (own >= 0) & (own == jnp.append(own, -1)[sources])  # The pool has no skill.

    def _weigh(
        self, values: Values, state: RuleState, key: Array
    ) -> tuple[Array, RuleState, Metrics]:
        values = self.placement.constrain(values)  # One exchange. Every device weighs all rows.
        if not (self.alternating or self.joint):
            return self.sharing.weigh(values, self.own, state, key)
        # Values are put in the rule's order, not images, which would cross between devices.
        order = np.argsort(np.arange(self.own + self.shared) % 2, kind="stable")
        order = self.joint.own_first if self.joint else order
        tasks = np.arange(len(self.skills))[:, None]
        values = jax.tree.map(lambda x: x[..., tasks, order], values)
        importance = self.joint.importance[tasks, order] if self.joint else 1.0
        weights, state, metrics = self.sharing.weigh(values, self.own, state, key, importance)
        return weights[tasks, np.argsort(order)], state, metrics

    def _jitter(self, batch: Batch, key: Array) -> Batch:
        jitter, keys = self.learner.architecture.spaces.jitter_features, jax.random.split(key)
        return batch._replace(
            observations=jitter(batch.observations, self.feature_noise, keys[0]),
            next_observations=jitter(batch.next_observations, self.feature_noise, keys[1]),
        )

    def update(self, state: TrainState, table: Table) -> tuple[TrainState, Metrics]:
        rows, keys = self.draw(state, table)
        return self.learn(state, self.gather(table, rows), keys)

    def learn(
        self, state: TrainState, batch: Batch, keys: Array | None = None
    ) -> tuple[TrainState, Metrics]:
        keys = state.step_keys() if keys is None else keys
        if self.feature_noise:
            batch = self._jitter(batch, jax.random.fold_in(keys[0], 2))
        sources = for_each_task(batch.sources, len(self.skills))
        same_skill = self.same_skill(sources)
        q, finish_update = self.learner.begin_update(state.learner, batch, keys[1])
        values = rule_inputs(
            self.learner, state.learner, batch.observations, batch.actions, same_skill, keys[1]
        )
        values = values._replace(q=q, screened=batch.screened)
        weights, sharing, metrics = self._weigh(values, state.sharing, keys[2])
        weights = self.placement.constrain(weights)
        learner, losses = finish_update(weights * self.joint.importance if self.joint else weights)
        metrics |= weights_by_source(weights, sources)
        return TrainState(state.step + 1, state.key, learner, sharing), metrics | losses
