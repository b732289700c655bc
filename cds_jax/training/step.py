"""Sampling, sharing weights and the learner's update, as one compiled program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from cds_jax.data.images.catalog import Catalog
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners import make_learner
from cds_jax.learners.base import Learner, Metrics, State
from cds_jax.sharing import Sharing, SharingState, Values


class TrainState(NamedTuple):
    """Everything that training changes. Batches follow from `key` and `step`."""

    step: Array
    key: Array
    learner: State
    sharing: SharingState

    def step_keys(self) -> Array:
        """This step's, for sampling, for the learner and for the rule."""
        return jax.random.split(jax.random.fold_in(self.key, self.step), 3)


def judge(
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

    return Values(
        q=q(actions),
        policy_q=q(learner.act(state, observations, key)),
        q_by_task=learner.q_by_task(state, observations, actions, key),
        same_skill=same_skill,
    )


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
        mesh: The devices among which the rows are divided, if there are several.
        alternating: Whether own and borrowed rows take turns. Otherwise all own rows come first.
    """

    learner: Learner
    sharing: Sharing
    skills: tuple[str | None, ...]
    own: int
    shared: int
    discount: float
    backup_steps: int
    mesh: Mesh | None = None
    alternating: bool = False

    @classmethod
    def create(
        cls,
        config: ConfigDict,
        table: Table | Catalog,
        skills: Sequence[str | None],
        mesh: Mesh | None = None,
    ) -> "Trainer":
        sharing = Sharing(**config.sharing)
        shared = config.batch_size // 2 if sharing.borrows and table.has_rows_to_share else 0
        observation_size, action_size, image_shape = table.sizes
        on_one_cpu = mesh is None and jax.default_backend() == "cpu"
        learner = make_learner(
            config, len(skills), observation_size, action_size, on_one_cpu, image_shape
        )
        own, horizon = config.batch_size - shared, (config.discount, config.backup_steps)
        return cls(learner, sharing, tuple(skills), own, shared, *horizon, mesh)

    def init(self, seed: Array | int) -> TrainState:
        init_key, key = jax.random.split(jax.random.PRNGKey(seed))
        step, sharing = jnp.zeros((), jnp.int32), SharingState.create(len(self.skills))
        return TrainState(step, key, self.learner.init(init_key), sharing)

    def first_state(self, seed: int) -> TrainState:
        """`init` as NumPy arrays. It runs once, so optimising its code would only cost time."""
        options = {"xla_backend_optimization_level": 0}
        return jax.device_get(jax.jit(self.init, compiler_options=options)(np.uint32(seed)))

    def sample(self, table: Table, key: Array) -> Batch:
        rows = table.sample_rows(key, self.own, self.shared)
        if self.mesh is not None:
            by_row = NamedSharding(self.mesh, PartitionSpec(None, *self.mesh.axis_names))
            rows = jax.lax.with_sharding_constraint(rows, by_row)
        return table.gather(rows, self.discount, self.backup_steps)

    def same_skill(self, sources: Any) -> Array:
        """Whether each row [tasks, rows] was logged by a task with the skill of its target."""
        others = [*self.skills, None]  # The pool has no skill.
        alike = jnp.array([[a is not None and a == b for b in others] for a in self.skills])
        return jnp.take_along_axis(alike, sources, axis=1)

    def _weigh(
        self, values: Values, state: SharingState, key: Array
    ) -> tuple[Array, SharingState, Metrics]:
        if not self.alternating:
            return self.sharing.weigh(values, self.own, state, key)
        # Values are put in the rule's order, not images, which would cross between devices.
        order = np.argsort(np.arange(self.own + self.shared) % 2, kind="stable")
        values = jax.tree.map(lambda x: x[..., order], values)
        weights, state, metrics = self.sharing.weigh(values, self.own, state, key)
        return weights[:, np.argsort(order)], state, metrics

    def update(self, state: TrainState, table: Table) -> tuple[TrainState, Metrics]:
        return self.learn(state, self.sample(table, state.step_keys()[0]))

    def learn(self, state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        keys = state.step_keys()
        same_skill = self.same_skill(batch.sources)
        q, finish_update = self.learner.begin_update(state.learner, batch, keys[1])
        values = judge(
            self.learner, state.learner, batch.observations, batch.actions, same_skill, keys[1]
        )
        weights, sharing, metrics = self._weigh(values._replace(q=q), state.sharing, keys[2])
        learner, losses = finish_update(weights)

        from_source = jax.nn.one_hot(batch.sources, len(self.skills) + 1)
        metrics["weight_total"] = (weights[..., None] * from_source).sum(axis=1)
        metrics["weight_rows"] = from_source.sum(axis=1)
        return TrainState(state.step + 1, state.key, learner, sharing), metrics | losses

    def run(self, state: TrainState, table: Table, steps: Array) -> tuple[TrainState, Metrics]:
        """Makes `steps` updates and sums their metrics.

        This is a scan whose length is an argument, so one compilation serves every block.
        """
        update = jax.jit(self.update)  # Traced once, for the shapes and for the loop.
        totals = jax.tree.map(jnp.zeros_like, update.eval_shape(state, table)[1])

        def body(_: Array, carry: tuple[TrainState, Metrics]) -> tuple[TrainState, Metrics]:
            state, metrics = update(carry[0], table)
            return state, jax.tree.map(jnp.add, carry[1], metrics)

        return jax.lax.fori_loop(0, steps, body, (state, totals))

    def _jit(self, function: Callable) -> jax.stages.Wrapped:
        everywhere = None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())
        return jax.jit(function, donate_argnums=0, out_shardings=everywhere)

    def compile(self, seeds: int = 1) -> Callable[..., tuple[TrainState, Metrics]]:
        """`run` as training calls it. With several seeds, states lead with an axis of them."""
        return self._jit(self.run if seeds == 1 else jax.vmap(self.run, (0, None, None)))

    def compile_streamed(self, seeds: int = 1) -> jax.stages.Wrapped:
        """`learn` likewise, for batches that come from the host."""
        return self._jit(self.learn if seeds == 1 else jax.vmap(self.learn))
