"""An ensemble of networks that predict what follows an action, learned from the logs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import special

from cds_jax.data.coding import wrap
from cds_jax.data.episodes import ages
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import moments
from cds_jax.evaluation import regression
from cds_jax.evaluation.evidence import Features, exactly
from cds_jax.evaluation.memo import remembers_last
from cds_jax.evaluation.regression import BATCH_SIZE, Examples, Network, Units, as_past, draw
from cds_jax.learners.networks import Params

MEMBERS, FEWEST_STEPS, MOST_STEPS, ROWS_PER_STEP = 4, 4_000, 12_000, 8
RESIDUALS, HELD_OUT = 4_096, 0.1
# So few columns are likely a position, and sines of it let a network draw walls.
FEW_COLUMNS, OCTAVES = 4, 4
LAGS, WIDEST_PAST, TESTED_ROWS = (1, 2, 4, 8, 16, 32), 256, 16_384
WORTH_A_PAST = 0.02  # A share of the variance of a column's change, or of a reward.


class Prediction(NamedTuple):
    changes: Array
    log_stds: Array
    rewards: Array
    terminal_logits: Array


def _network(size: int, tasks: int) -> Network:
    return Network(2 * size + 2 * tasks, size, OCTAVES * (size <= FEW_COLUMNS))


def _apply(tasks: int, params: Params, states: Array, actions: Array, past: Array) -> Prediction:
    size = states.shape[-1]
    outputs = _network(size, tasks).apply(params, states, actions, past)
    changes, spread, *labels = jnp.split(outputs, [size, 2 * size, 2 * size + tasks], axis=-1)  # type: ignore[arg-type]
    return Prediction(changes, regression.log_stds(spread), *labels)


_predict = jax.jit(
    lambda tasks, *each: jax.vmap(functools.partial(_apply, tasks))(*each), static_argnums=0
)


def _loss(found: Prediction, labels: list[Array]) -> Array:
    """The likelihood is weighted as by Seitzer et al. (2022), or contacts would pass for noise."""
    changes, rewards, terminals = map(jnp.nan_to_num, labels)
    stds = jnp.exp(found.log_stds)
    likelihood = ((found.changes - changes) / stds) ** 2 / 2 + found.log_stds
    losses = (
        likelihood * jax.lax.stop_gradient(stds),
        (found.rewards - rewards) ** 2,
        optax.sigmoid_binary_cross_entropy(found.terminal_logits, terminals),
    )
    known = (jnp.where(jnp.isnan(y), 0, x) for x, y in zip(losses, labels, strict=True))
    return jnp.stack([x.mean() for x in known]).sum()


def _inputs(data: Examples, rows: Array | np.ndarray, lags: int) -> tuple:
    return data.states[rows], data.actions[rows], data.past(rows, lags)


@functools.partial(jax.jit, static_argnums=0)
def _train(lags: int, data: Examples, batches: Array, key: Array) -> Params:
    tasks = data.rewards.shape[1]

    def loss(params: Params, rows: Array) -> Array:
        found = _apply(tasks, params, *_inputs(data, rows, lags))
        return _loss(found, [x[rows] for x in (data.changes, data.rewards, data.terminals)])

    params = _network(data.states.shape[1], tasks).init(key, *_inputs(data, batches[0], lags))
    return regression.minimize(loss, params, batches)


def useful_lags(data: Examples, rows: np.ndarray, errors: np.ndarray) -> int:
    """The fewest past steps that explain nearly as much of a model's `errors` as any number does.

    A linear regression is fitted on half of the `rows`, and scored on the others.
    """
    squares, half = {0: np.mean(errors[len(rows) // 2 :] ** 2, axis=0)}, len(rows) // 2
    for lags in LAGS:
        x = np.hstack(_inputs(data, rows, lags), dtype=float)
        if x.shape[1] <= min(WIDEST_PAST, half / 4):
            gram = x[:half].T @ x[:half] + np.eye(x.shape[1])
            fitted = x[half:] @ np.linalg.solve(gram, x[:half].T @ errors[:half])
            squares[lags] = np.mean((errors[half:] - fitted) ** 2, axis=0)
    least = np.min([*squares.values()], axis=0)
    return next((n for n, x in squares.items() if (x - least < WORTH_A_PAST).all()), max(squares))


@remembers_last
def _fit(data: Examples, weights: np.ndarray) -> tuple[int, Params, np.ndarray]:
    """The past steps to use, the networks, and their standardised errors on held-out rows."""
    count, tasks, placed = len(weights), data.rewards.shape[1], jax.device_put(data)
    steps = int(np.clip(count // ROWS_PER_STEP, FEWEST_STEPS, MOST_STEPS))
    held = int(min(HELD_OUT * count, RESIDUALS))

    @functools.cache
    def member(seed: int, lags: int) -> tuple[Params, np.ndarray]:
        order = np.random.default_rng(seed).permutation(count)
        batches = draw(order[held:], weights, (steps, BATCH_SIZE), seed)
        params = _train(lags, placed, batches, jax.random.PRNGKey(seed))
        return params, draw(order[: held or 1], weights, RESIDUALS, seed)

    rows = exactly(min(count, TESTED_ROWS), np.arange(count))
    found = jax.jit(_apply, static_argnums=0)(tasks, member(0, 0)[0], *_inputs(data, rows, 0))
    errors = np.hstack([data.changes[rows] - found.changes, data.rewards[rows] - found.rewards])
    lags = useful_lags(data, rows, np.nan_to_num(errors))

    members = [member(seed, lags) for seed in range(MEMBERS)]
    params, checks = jax.tree.map(lambda *parts: np.stack(parts), *members)
    found = _predict(tasks, params, *_inputs(data, checks, lags))
    residuals = np.nan_to_num((data.changes[checks] - found.changes) * np.exp(-found.log_stds))
    return lags, jax.device_put(params), residuals - residuals.mean(axis=1, keepdims=True)


class Situation(NamedTuple):
    """Observations in the user's units, and the steps before them as `Examples.past` has them."""

    observations: np.ndarray
    past: np.ndarray


def lacks_outcome(table: Table) -> np.ndarray:
    """The rows that ended an episode and were logged without the state that followed."""
    return table.terminals.any(axis=1) & (table.observations == table.next_observations).all(axis=1)


class Dynamics:
    """One ensemble serves all tasks, and does not depend on the policy.

    Attributes:
        lags: How many past steps it sees, since they help to predict the next one.
        examples: The table in its units, and `weights` how much each row counts.
    """

    def __init__(
        self, table: Table, features: Features, rewards: np.ndarray, terminals: np.ndarray
    ) -> None:
        """`rewards` and `terminals` are [rows, tasks] to learn, with NaN for all that are not."""
        before, after, moved = table.observations, table.next_observations, ~lacks_outcome(table)
        changes, self._periods = features.changes(before, after), features.periods
        self.states = Units(*moments(before))
        self._changes = Units(*moments(changes[moved if moved.any() else ~moved]))
        known = [x[~np.isnan(x), None] for x in rewards.T]
        known = [x if len(x) else np.zeros((1, 1)) for x in known]
        self._rewards = Units(*np.concatenate(list(map(moments, known)), axis=1))
        self._reward_range = np.array([(x.min(), x.max()) for x in known]).T
        self._box = np.minimum(before.min(0), after.min(0)), np.maximum(before.max(0), after.max(0))
        self._whole = (before == before.round()).all(axis=0) & (after == after.round()).all(axis=0)
        self.examples = Examples(
            self.states.scale(before),
            table.actions,
            self._changes.scale(np.where(moved[:, None], changes, np.nan)),
            self._rewards.scale(rewards),
            terminals.astype(np.float32),
            ages(table.episode_ends).astype(np.int32),
        )
        # A small log counts for more than its rows, since its task's policy stays near it.
        sizes = np.diff([*table.bounds, len(before)])
        self.weights = np.repeat(np.maximum(sizes, 1) ** -0.5, sizes)
        self.lags, self._params, self._residuals = _fit(self.examples, self.weights)

    def situation(self, observations: np.ndarray, rows: np.ndarray) -> Situation:
        """With the logged past of these rows."""
        return Situation(observations, self.examples.past(rows, self.lags))

    def remember(self, past: np.ndarray, changes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The past after one more step, whose changes are standardised."""
        return np.hstack([as_past(changes, actions), past], dtype=np.float32)[:, : past.shape[1]]

    def step(
        self, now: Situation, actions: np.ndarray, random: np.random.Generator
    ) -> tuple[Situation, np.ndarray, np.ndarray, np.ndarray]:
        """Each member moves an equal share of the rows. Actions are scaled like the table's.

        The noise is drawn from held-out errors, which keeps its shape and its correlations.

        Returns:
            What follows, its rewards and chances of an end [rows, tasks], and the observations as
            they were before they were held within the logged range.
        """
        count, inputs = len(actions), (self.states.scale(now.observations), actions, now.past)
        shares = (x.reshape(MEMBERS, count // MEMBERS, x.shape[1]) for x in inputs)
        found = jax.device_get(_predict(len(self._rewards.mean), self._params, *shares))
        noise = self._residuals[:, random.integers(RESIDUALS, size=count // MEMBERS)]
        parts = found.changes + np.exp(found.log_stds) * noise, *found[2:]
        changes, rewards, logits = (x.reshape(count, -1) for x in parts)
        moved = now.observations + self._changes.unscale(changes)
        free = wrap(moved, self._periods, self._box[0])
        held = np.clip(free, *self._box)
        held = np.where(self._whole, held.round(), held).astype(np.float32)
        past = self.remember(now.past, changes + (held - free) * self._changes.gain, actions)
        rewards = self._rewards.unscale(rewards).clip(*self._reward_range)
        return Situation(held, past), rewards, special.expit(logits), free
