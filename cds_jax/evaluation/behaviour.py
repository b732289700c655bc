"""A clone of each task's logged behaviour, whose true return the log shows.

It is a mixture density network (Bishop 1994). Each component has a Gaussian for each amount and a
categorical distribution for each choice, so it varies as the log does and averages no modes. It
also learns a few numbers for each logged episode, since operators differ and each keeps to a habit.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.sampler import Table
from cds_jax.evaluation import regression
from cds_jax.evaluation.dynamics import Dynamics, Situation
from cds_jax.evaluation.evidence import Features
from cds_jax.evaluation.memo import remembers_last
from cds_jax.evaluation.regression import BATCH_SIZE, Examples, Network, draw
from cds_jax.learners.networks import Params

COMPONENTS, STEPS = 4, 4_000
HABITS, HABIT_SIZE, HABIT_GAIN = 1_024, 4, 5.0  # The gain makes up for their rare updates.


@dataclasses.dataclass(frozen=True)
class Mixture:
    amounts: tuple[int, ...]  # Their columns.
    levels: tuple[int, ...]  # How many each choice has.
    tasks: int
    lags: int

    @property
    def network(self) -> Network:
        each = 1 + 2 * len(self.amounts) + sum(self.levels)
        return Network(COMPONENTS * each, COMPONENTS * len(self.amounts))

    def parts(self, params: Params, states: Array, past: Array, who: Array) -> list[Array]:
        """Means, log stds, log weights and each choice's log chances: [rows, components, ...].

        `who` holds each row's task and habit.
        """
        tasks, habits = jax.nn.one_hot(who[:, 0], self.tasks), params["habits"][who[:, 1]]
        outputs = self.network.apply(params["network"], states, past, tasks, HABIT_GAIN * habits)
        outputs = outputs.reshape(len(states), -1, COMPONENTS).mT  # type: ignore[union-attr]
        edges = np.cumsum([len(self.amounts), len(self.amounts), 1, *self.levels])[:-1]
        # The components must differ at the start, or they would stay alike.
        apart = np.linspace(-0.5, 0.5, COMPONENTS)[:, None]
        means, spread, weights, *choices = jnp.split(outputs, edges, axis=-1)
        choices = [jax.nn.log_softmax(x + apart * np.cos(np.arange(x.shape[-1]))) for x in choices]
        weights = jax.nn.log_softmax(weights[..., 0])
        return [means + apart, regression.log_stds(spread), weights, *choices]

    @functools.partial(jax.jit, static_argnums=0)
    def train(self, data: Examples, who: Array, batches: Array) -> Params:
        def inputs(rows: Array) -> tuple[Array, Array]:
            return data.states[rows], data.past(rows, self.lags)

        def loss(params: Params, rows: Array) -> Array:
            means, log_stds, likelihoods, *choices = self.parts(params, *inputs(rows), who[rows])
            actions = data.actions[rows][:, None]
            errors = (actions[..., np.array(self.amounts, int)] - means) * jnp.exp(-log_stds)
            likelihoods -= jnp.sum(errors**2 / 2 + log_stds, axis=-1)
            if choices:
                one_hots = actions[..., -sum(self.levels) :]
                likelihoods += jnp.sum(jnp.concatenate(choices, axis=-1) * one_hots, axis=-1)
            return -jax.nn.logsumexp(likelihoods, axis=1).mean()

        first = *inputs(batches[0]), jnp.zeros((BATCH_SIZE, self.tasks + HABIT_SIZE))
        network = self.network.init(jax.random.PRNGKey(0), *first)
        params = {"network": network, "habits": jnp.zeros((HABITS, HABIT_SIZE))}
        return regression.minimize(loss, params, batches)

    parts_compiled = jax.jit(parts, static_argnums=0)


@remembers_last
def _fit(
    amounts: tuple, levels: tuple, lags: int, data: Examples, who: np.ndarray
) -> tuple[Mixture, Params]:
    sizes = np.bincount(who[:, 0])
    batches = draw(np.arange(len(who)), 1 / sizes[who[:, 0]], (STEPS, BATCH_SIZE), 0)
    mixture = Mixture(amounts, levels, len(sizes), lags)
    return mixture, mixture.train(data, who, batches)


class Behaviour:
    """It sees what the model of the dynamics sees."""

    def __init__(self, table: Table, features: Features, model: Dynamics) -> None:
        self._features, self._states = features, model.states
        amounts = tuple(i for i in range(features.width) if i not in features.levels)
        levels = tuple(map(len, features.levels.values()))
        tasks = np.repeat(np.arange(len(table.bounds) - 1), np.diff(table.bounds))
        episodes = np.cumsum(model.examples.ages[: len(tasks)] == 0) - 1
        # Very many episodes would each be seen too seldom, so they all share one habit.
        self._who = np.column_stack([tasks, episodes * (episodes[-1] < HABITS)]).astype(np.int32)
        self._bounds = table.bounds
        self._mixture, self._params = _fit(amounts, levels, model.lags, model.examples, self._who)

    def act(
        self, task: int, random: np.random.Generator, logged: np.ndarray, now: Situation
    ) -> np.ndarray:
        """Draws actions in the user's units, with the habits of these `logged` rows.

        A row of another log stands for one of the task's own.
        """

        def pick(log_chances: np.ndarray) -> np.ndarray:
            return np.argmax(log_chances + random.gumbel(size=log_chances.shape), axis=-1)

        features, rows = self._features, np.arange(len(now.past))
        start, stop = self._bounds[task : task + 2]
        who = self._who[start + (logged - start) % (stop - start)]
        inputs = self._states.scale(now.observations), now.past, who
        parts = jax.device_get(self._mixture.parts_compiled(self._params, *inputs))
        components = pick(parts.pop(2))
        means, log_stds, *choices = (x[rows, components] for x in parts)
        actions = np.zeros((len(rows), features.width), np.float32)
        actions[:, self._mixture.amounts] = random.normal(means, np.exp(log_stds)).clip(-1, 1)
        actions = features.centre + features.radius * actions
        for (column, levels), log_chances in zip(features.levels.items(), choices, strict=True):
            actions[:, column] = levels[pick(log_chances)]
        return actions
