"""An ensemble of networks that predict what follows an action, learned from the logs."""

import dataclasses
import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import special

from cds_jax.data.sampler import Table
from cds_jax.data.scaling import moments
from cds_jax.evaluation.memo import remembers_last
from cds_jax.learners.networks import Params

WIDTH, LAYERS, BATCH_SIZE, LEARNING_RATE = 128, 3, 128, 3e-3
FEWEST_STEPS, MOST_STEPS, ROWS_PER_STEP = 4_000, 12_000, 4
MOST_ROWS, RESIDUALS, HELD_OUT = 400_000, 4_096, 0.1
# So few columns are likely a position, and sines of it let a network draw walls.
FEW_COLUMNS, OCTAVES = 4, 4
LOG_STD_RANGE = -5.0, 1.0
# An end of a column's range may be a wall if its last hundredth holds this share of the rows.
EDGE, CROWDED = 0.01, 0.002
OVERSHOOT, WALL_OVERSHOOT = 0.1, 0.5  # How far past an end a step may aim, in usual steps.


class Examples(NamedTuple):
    """Standardised rows. A label that is not known is NaN."""

    states: np.ndarray
    actions: np.ndarray
    changes: np.ndarray
    rewards: np.ndarray  # [rows, tasks], like the terminals.
    terminals: np.ndarray


class Prediction(NamedTuple):
    changes: Array
    log_stds: Array
    rewards: Array
    terminal_logits: Array


class Network(nn.Module):
    tasks: int

    @nn.compact
    def __call__(self, states: Array, actions: Array) -> Prediction:
        size, inputs = states.shape[-1], jnp.concatenate([states, actions], axis=-1)
        angles = [states * 2.0 ** (octave + 1) for octave in range(OCTAVES * (size <= FEW_COLUMNS))]
        dense = functools.partial(nn.Dense, precision="highest")
        output = functools.partial(dense, kernel_init=nn.initializers.zeros)
        x = jnp.concatenate([inputs, *map(jnp.sin, angles), *map(jnp.cos, angles)], axis=-1)
        x = nn.silu(dense(WIDTH)(x))
        for _ in range(LAYERS - 1):
            x += nn.silu(dense(WIDTH)(x))
        y = output(2 * size + 2 * self.tasks)(x)
        changes, spread, *labels = jnp.split(y, [size, 2 * size, 2 * size + self.tasks], axis=-1)
        low, high = LOG_STD_RANGE
        log_stds = low + nn.softplus(high - low - nn.softplus(high - spread))
        return Prediction(changes + output(size)(inputs), log_stds, *labels)


def _loss(found: Prediction, batch: Examples) -> Array:
    """The likelihood is weighted as by Seitzer et al. (2022), or contacts would pass for noise."""
    changes, rewards, terminals = map(jnp.nan_to_num, batch[2:])
    stds = jnp.exp(found.log_stds)
    likelihood = ((found.changes - changes) / stds) ** 2 / 2 + found.log_stds
    losses = (
        likelihood * jax.lax.stop_gradient(stds),
        (found.rewards - rewards) ** 2,
        optax.sigmoid_binary_cross_entropy(found.terminal_logits, terminals),
    )
    known = (jnp.where(jnp.isnan(y), 0, x) for x, y in zip(losses, batch[2:], strict=True))
    return jnp.stack([x.mean() for x in known]).sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _train(network: Network, steps: int, data: Examples, rows: Array, key: Array) -> Params:
    rate = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, 100, steps, LEARNING_RATE / 100)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def update(carry: tuple, key: Array) -> tuple[tuple, None]:
        (params, state), drawn = carry, jax.random.choice(key, rows, (BATCH_SIZE,))
        batch = jax.tree.map(lambda x: x[drawn], data)
        gradients = jax.grad(lambda x: _loss(network.apply(x, *batch[:2]), batch))(params)  # type: ignore[arg-type]
        changes, state = adam.update(gradients, state)
        return (optax.apply_updates(params, changes), state), None

    init_key, key = jax.random.split(key)
    params = network.init(init_key, data.states[:1], data.actions[:1])
    return jax.lax.scan(update, (params, adam.init(params)), jax.random.split(key, steps))[0][0]


@functools.partial(jax.jit, static_argnums=0)
def _predict(network: Network, params: Params, states: Array, actions: Array) -> Prediction:
    return jax.vmap(network.apply)(params, states, actions)  # type: ignore[return-value]


@remembers_last
def _fit(data: Examples, weights: np.ndarray, members: int) -> tuple[Params, np.ndarray]:
    """The networks, and their standardised errors on rows that each held out of its training."""
    network, random = Network(data.rewards.shape[1]), np.random.default_rng(0)
    steps = int(np.clip(len(weights) // ROWS_PER_STEP, FEWEST_STEPS, MOST_STEPS))
    fitted, checks = [], []

    def draw(rows: np.ndarray, count: int) -> np.ndarray:
        return random.choice(rows, count, p=weights[rows] / weights[rows].sum())

    for member in range(members):
        order, held = random.permutation(len(weights)), min(HELD_OUT * len(weights), RESIDUALS)
        checks.append(draw(order[: int(held) or 1], RESIDUALS))
        rows = draw(order[int(held) :], 2 * MOST_ROWS)
        fitted.append(_train(network, steps, data, rows, jax.random.PRNGKey(member)))
    params = jax.tree.map(lambda *parts: jnp.stack(parts), *fitted)
    checked = jax.tree.map(lambda x: x[np.array(checks)], data)
    found = _predict(network, params, checked.states, checked.actions)
    residuals = np.nan_to_num((checked.changes - found.changes) * np.exp(-found.log_stds))
    return params, residuals - residuals.mean(axis=1, keepdims=True)


class Step(NamedTuple):
    """What follows each of [members * rows] actions, in the user's units."""

    observations: np.ndarray
    rewards: np.ndarray  # [..., tasks]
    terminal_chances: np.ndarray  # [..., tasks]
    off_the_edge: np.ndarray  # Whether it was held back from leaving the logged range, by no wall.


@dataclasses.dataclass(frozen=True)
class _Units:
    mean: np.ndarray
    gain: np.ndarray

    def scale(self, x: np.ndarray) -> np.ndarray:
        return ((x - self.mean) * self.gain).astype(np.float32)

    @functools.cached_property
    def std(self) -> np.ndarray:
        return np.divide(1, self.gain, out=np.zeros_like(self.gain), where=self.gain > 0)

    def unscale(self, x: np.ndarray) -> np.ndarray:
        return self.mean + self.std * x


def lacks_outcome(table: Table) -> np.ndarray:
    """The rows that ended an episode and were logged without the state that followed."""
    return table.terminals.any(axis=1) & (table.observations == table.next_observations).all(axis=1)


def priority_sample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct rows, with weights that keep each part's share (Duffield et al. 2007)."""
    priorities = weights / (1 - np.random.default_rng(0).random(len(weights)))
    order = np.argpartition(-priorities, count)
    return order[:count], np.maximum(weights[order[:count]], priorities[order[count]])


class Dynamics:
    """One ensemble serves all tasks, and does not depend on the policy."""

    def __init__(
        self, table: Table, rewards: np.ndarray, terminals: np.ndarray, members: int
    ) -> None:
        """`rewards` and `terminals` are [rows, tasks] to learn, with NaN for all that are not."""
        before, after, moved = table.observations, table.next_observations, ~lacks_outcome(table)
        self.members, self._network = members, Network(rewards.shape[1])
        self._states = _Units(*moments(before))
        self._changes = _Units(*moments((after - before)[moved if moved.any() else ~moved]))
        known = [x[~np.isnan(x), None] for x in rewards.T]
        each = [moments(x if len(x) else np.zeros((1, 1))) for x in known]
        self._rewards = _Units(*np.concatenate(each, axis=1))
        self._box = np.minimum(before.min(0), after.min(0)), np.maximum(before.max(0), after.max(0))
        edge = EDGE * (self._box[1] - self._box[0])
        walls = [(np.abs(after - end) <= edge).mean(axis=0) >= CROWDED for end in self._box]
        overshoot = np.where(walls, WALL_OVERSHOOT, OVERSHOOT) * self._changes.std
        self._limits = self._box[0] - overshoot[0], self._box[1] + overshoot[1]
        self._whole = (before == before.round()).all(axis=0) & (after == after.round()).all(axis=0)

        # A small log counts for more than its rows, since its task's policy stays near it.
        sizes = np.diff([*table.bounds, len(before)])
        weights = np.repeat(np.maximum(sizes, 1) ** -0.5, sizes)
        rows = np.arange(len(before))
        if len(rows) > MOST_ROWS:
            rows, weights = priority_sample(weights, MOST_ROWS)
        changes = np.where(moved[rows, None], after[rows] - before[rows], np.nan)
        data = Examples(
            self._states.scale(before[rows]),
            table.actions[rows],
            self._changes.scale(changes),
            self._rewards.scale(rewards[rows]),
            terminals[rows].astype(np.float32),
        )
        self._params, self._residuals = _fit(data, weights, members)

    def step(
        self, observations: np.ndarray, actions: np.ndarray, random: np.random.Generator
    ) -> Step:
        """Each member moves an equal share of the rows. Actions are scaled like the table's.

        The noise is drawn from held-out errors, which keeps its shape and its correlations.
        """
        inputs = self._states.scale(observations), actions.astype(np.float32)
        shares = (x.reshape(self.members, -1, x.shape[1]) for x in inputs)
        found = jax.device_get(_predict(self._network, self._params, *shares))
        noise = self._residuals[:, random.integers(RESIDUALS, size=found.changes.shape[1])]
        parts = found.changes + np.exp(found.log_stds) * noise, *found[2:]
        changes, rewards, logits = (x.reshape(len(observations), -1) for x in parts)
        free = observations + self._changes.unscale(changes)
        held = np.clip(free, *self._box)
        return Step(
            np.where(self._whole, held.round(), held).astype(np.float32),
            self._rewards.unscale(rewards),
            special.expit(logits),
            ((free != np.clip(free, *self._limits)) & ~self._whole).any(axis=1),
        )
