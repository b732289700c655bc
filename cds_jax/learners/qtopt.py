"""QT-Opt (Kalashnikov et al. 2018) for many tasks, made conservative as in appendix B.1."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.images.catalog import View
from cds_jax.data.sampler import Batch
from cds_jax.errors import CdsError
from cds_jax.learners.base import Finish, Metrics, TwoStageLearner
from cds_jax.learners.cem import Cem
from cds_jax.learners.distributions import stratified_draws
from cds_jax.learners.networks import Params
from cds_jax.learners.trainable import Trainable
from cds_jax.learners.vision import NETWORKS, VisionQ, random_crops


class QtOptState(NamedTuple):
    critics: Trainable
    target_critics: Params  # A running mean of the critic.
    lagged_critics: Params  # An older copy of that mean.
    updates: Array


def _flat(tree: Any) -> Any:
    """From [tasks, rows, ...] to one axis. Rows go first, so that devices keep their share."""
    return jax.tree.map(
        lambda x: x.swapaxes(0, 1).reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree
    )


def _by_task(x: Array, tasks: int) -> Array:
    return x.reshape(-1, tasks, *x.shape[1:]).swapaxes(0, 1)


def in_chunks(score: Callable[[Array], Array], actions: Array, most: int | None) -> Array:
    """`score` from [rows, tries, size] to [rows, tries], for at `most` so many tries at a time."""
    rows, tries, size = actions.shape
    if most is None or tries <= most:
        return score(actions)
    chunks = -(-tries // most)
    width = -(-tries // chunks)
    padded = jnp.pad(actions, ((0, 0), (0, chunks * width - tries), (0, 0)))
    scores = jax.lax.map(score, padded.reshape(rows, chunks, width, size).swapaxes(0, 1))
    return scores.swapaxes(0, 1).reshape(rows, -1)[:, :tries]


def conservative_loss(logged: Array, target: Array, unseen: Array, penalty_weight: float) -> Array:
    """Cross-entropy of Q against the target at the logged action, and against 0 at unseen ones.

    Args:
        logged: Logits of Q, [rows].
        target: From 0 to 1, [rows].
        unseen: Logits of Q, [rows, draws].
        penalty_weight: Beta.
    """
    pushed_down = optax.sigmoid_binary_cross_entropy(unseen, 0.0).mean(axis=-1)
    return optax.sigmoid_binary_cross_entropy(logged, target) + penalty_weight * pushed_down


@dataclasses.dataclass(frozen=True, kw_only=True)
class QtOpt(TwoStageLearner):
    """Observations are `View`s, and Q is a chance of success."""

    takes_images: ClassVar[bool] = True

    network: Literal["keypoints", "mt-opt"] = setting(
        "keypoints", "The image network. mt-opt is the paper's. network.hidden follows either."
    )
    channels: int = setting(32, "The channels of every convolution.", POSITIVE)
    rate: float = setting(2e-3, "The learning rate.", POSITIVE)
    lag: int = setting(200, "The updates between copies to the second target network.", POSITIVE)
    crop_margin: int = setting(1, "The pixels by which a random crop may shift.", NON_NEGATIVE)
    binary_actions: tuple[int, ...] = setting(
        (), "The action columns that are either at their lowest or their highest.", NON_NEGATIVE
    )
    samples: int = setting(32, "The actions in each round of CEM in a backup.", POSITIVE)
    elites: int = setting(4, "The best actions of a round, to which the next is fitted.", POSITIVE)
    rounds: int = setting(2, "The rounds of CEM in a backup.", POSITIVE)
    acting_samples: int = setting(128, "The actions in each round of the policy's CEM.", POSITIVE)
    acting_rounds: int = setting(4, "The rounds of the policy's CEM.", POSITIVE)
    penalty_weight: float = setting(
        1.0, "The weight of the term that takes Q of unseen actions towards 0.", NON_NEGATIVE
    )
    unseen_rounds: int = setting(2, "The rounds of CEM that propose unseen actions.", POSITIVE)
    unseen_draws: int = setting(8, "The unseen actions drawn from the softmax of Q.", POSITIVE)
    unseen_temperature: float = setting(1.0, "The temperature of that softmax.", POSITIVE)

    def __post_init__(self) -> None:
        if self.elites > min(self.samples, self.acting_samples):
            raise CdsError("qtopt.elites is above qtopt.samples or qtopt.acting_samples.")
        if any(column >= self.architecture.action_size for column in self.binary_actions):
            raise CdsError(
                f"qtopt.binary_actions is {self.binary_actions}, but actions have "
                f"{self.architecture.action_size} columns."
            )

    @property
    def _module(self) -> VisionQ:
        return NETWORKS[self.network](self.architecture, self.channels)

    def _cem(self, samples: int, rounds: int) -> Cem:
        size = self.architecture.action_size
        return Cem(size, self.binary_actions, samples, self.elites, rounds)

    def _one_hot(self, views: View, tasks: Array | None = None) -> Array:
        """The task of each flattened row."""
        count, rows = views.state.shape[:2]
        lines = jnp.arange(count) if tasks is None else tasks
        return jax.nn.one_hot(jnp.tile(lines, rows), self.architecture.tasks)

    def _look(self, params: Params, views: View, tasks: Array) -> Any:
        return self._module.apply({"params": params}, *views, tasks, method="look")

    def _score(self, params: Params, seen: Any, tasks: Array, actions: Array) -> Any:
        def score(actions: Array) -> Any:
            return self._module.apply({"params": params}, seen, actions, tasks, method="score")

        return in_chunks(score, actions, self._module.tries_at_once)

    def _q(self, params: Params, views: View, tasks: Array, actions: Array) -> Array:
        logits = self._score(params, self._look(params, views, tasks), tasks, actions[:, None])
        return jax.nn.sigmoid(logits[:, 0])

    def _best(self, params: Params, views: View, tasks: Array, cem: Cem, key: Array) -> Any:
        score = functools.partial(self._score, params, self._look(params, views, tasks), tasks)
        return cem.maximize(score, len(tasks), key)

    def _cropped(self, views: View, key: Array) -> View:
        image, state = _flat(views)
        return View(random_crops(image, self.crop_margin, key), state)

    def init(self, key: Array) -> QtOptState:
        shape = self.architecture
        sizes = shape.image_shape, (shape.observation_size,), (1, shape.action_size), (shape.tasks,)
        params = self._module.init(key, *(jnp.zeros((1, *size)) for size in sizes))["params"]
        return QtOptState(self.adam(self.rate).init(params), params, params, jnp.zeros((), "int32"))

    def conservative_q(
        self, state: QtOptState, observations: View, actions: Array, key: Array
    ) -> Array:
        tasks = self._one_hot(observations)
        q = self._q(state.critics.params, _flat(observations), tasks, _flat(actions))
        return _by_task(q, len(actions))

    def q_by_task(self, state: QtOptState, observations: View, actions: Array, key: Array) -> Array:
        def for_task(task: Array) -> Array:
            tasks = self._one_hot(observations, jnp.full(len(actions), task))
            q = self._q(state.critics.params, _flat(observations), tasks, _flat(actions))
            return _by_task(q, len(actions))

        # The convolutions do not depend on the task, so they run once.
        return jax.vmap(for_task)(jnp.arange(self.architecture.tasks))

    def act(
        self,
        state: QtOptState,
        observations: View,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        cem = self._cem(self.acting_samples, self.acting_rounds)
        if key is None:
            key = jax.random.PRNGKey(0)
        else:  # As rough as the search in training, since training is who asks.
            cem = self._cem(self.samples, self.rounds)
        one_hot = self._one_hot(observations, tasks)
        actions, _ = self._best(state.target_critics, _flat(observations), one_hot, cem, key)
        return _by_task(actions, len(observations.state))

    def target(self, state: QtOptState, batch: Batch, key: Array) -> Array:
        """The first target network picks the next action, and the lower of the two values it."""
        crop_key, search_key = jax.random.split(key)
        tasks = self._one_hot(batch.next_observations)
        views = self._cropped(batch.next_observations, crop_key)
        cem = self._cem(self.samples, self.rounds)
        actions, logits = self._best(state.target_critics, views, tasks, cem, search_key)
        values = jnp.minimum(
            jax.nn.sigmoid(logits), self._q(state.lagged_critics, views, tasks, actions)
        )
        return batch.target(_by_task(values, len(batch.actions))).clip(0, 1)

    def unseen_actions(self, params: Params, seen: Any, tasks: Array, key: Array) -> Array:
        """Draws [rows, draws, size] from the softmax of Q over the actions that a search tries."""
        search_key, draw_key = jax.random.split(key)
        score = functools.partial(self._score, params, seen, tasks)
        cem = self._cem(self.samples, self.unseen_rounds)
        actions, logits = cem.search(score, len(tasks), search_key)
        softmax = jax.nn.softmax(jax.nn.sigmoid(logits) / self.unseen_temperature)
        drawn = stratified_draws(softmax, self.unseen_draws, draw_key)
        return jnp.take_along_axis(actions, drawn[..., None], axis=1)

    def begin_update(self, state: QtOptState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        crop_key, target_key, unseen_key = jax.random.split(key, 3)
        params, tasks = state.critics.params, self._one_hot(batch.observations)
        views, actions = self._cropped(batch.observations, crop_key), _flat(batch.actions)[:, None]
        seen, pull_back = jax.vjp(lambda p: self._look(p, views, tasks), params)
        q = jax.nn.sigmoid(self._score(params, seen, tasks, actions)[:, 0])
        q = _by_task(q, len(batch.actions))

        def finish(weights: Array) -> tuple[QtOptState, Metrics]:
            target = _flat(self.target(state, batch, target_key))
            tried = jnp.hstack([actions, self.unseen_actions(params, seen, tasks, unseen_key)])

            def loss(params: Params, seen: Any) -> Array:
                logits = self._score(params, seen, tasks, tried)
                losses = conservative_loss(logits[:, 0], target, logits[:, 1:], self.penalty_weight)
                return jnp.mean(_flat(weights) * losses)

            value, (gradients, slopes) = jax.value_and_grad(loss, (0, 1))(params, seen)
            gradients = jax.tree.map(jnp.add, gradients, *pull_back(slopes))
            critics = self.adam(self.rate).step(state.critics, gradients)
            mean, updates = self.follow(state.target_critics, critics.params), state.updates + 1
            old = optax.periodic_update(
                state.target_critics, state.lagged_critics, updates, self.lag
            )
            metrics = {"loss/critic": value, "q": q.mean(axis=1)}
            return QtOptState(critics, mean, old, updates), metrics

        return q, finish
