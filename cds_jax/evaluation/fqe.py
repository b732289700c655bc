"""Fitted Q evaluation (Le et al. 2019), with the time that is left as an input of the critic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cds_jax.evaluation.dynamics import Dynamics, Situation
from cds_jax.evaluation.evidence import Evidence, exactly
from cds_jax.learners.networks import Params

HIDDEN, BATCH_SIZE, LEARNING_RATE, STEPS, ROWS = (64, 64), 128, 2e-3, 4_000, 32_768
CONTRACTIONS = 12.0  # An error shrinks by e in each horizon's worth of refreshes of the target.


class Problem(NamedTuple):
    """A pair is a state, its past and an action. Values are in units of a usual return."""

    pairs: Any
    rewards: Any
    goes_on: Any
    next_pairs: Any  # With the actions that the policy takes.
    first_pairs: Any
    discounts: Any  # From each step of an episode to the next, like the fields below.
    time_left: Any
    bounds: Any  # [2, steps + 1].


class Critic(nn.Module):
    @nn.compact
    def __call__(self, pairs: Array, time_left: Array) -> Array:
        x = jnp.column_stack([pairs, time_left])
        for width in HIDDEN:
            x = nn.relu(nn.LayerNorm()(nn.Dense(width)(x)))
        return nn.Dense(1, kernel_init=nn.initializers.zeros)(x)[:, 0]


@jax.jit
def _first_values(problem: Problem, rate: float) -> Array:
    adam = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS, 0.02))

    def q(params: Params, pairs: Array, steps: Array) -> Any:
        return Critic().apply(params, pairs, problem.time_left[steps])

    def loss(params: Params, target: Params, rows: Array, steps: Array) -> Array:
        later = jnp.clip(
            q(target, problem.next_pairs[rows], steps + 1), *problem.bounds[:, steps + 1]
        )
        wanted = problem.rewards[rows] + problem.goes_on[rows] * problem.discounts[steps] * later
        return jnp.mean((q(params, problem.pairs[rows], steps) - wanted) ** 2)

    def update(carry: tuple, draws: Array) -> tuple[tuple, None]:
        params, target, state = carry
        changes, state = adam.update(jax.grad(loss)(params, target, *draws), state)
        params = optax.apply_updates(params, changes)
        return (params, optax.incremental_update(params, target, rate), state), None

    key, first = jax.random.PRNGKey(0), jnp.zeros(len(problem.first_pairs), int)
    counts = np.array([[len(problem.pairs)], [len(problem.discounts)]])
    draws = jax.random.randint(key, (STEPS, 2, BATCH_SIZE), 0, counts)
    params = Critic().init(key, problem.first_pairs, first)
    (_, target, _), _ = jax.lax.scan(update, (params, params, adam.init(params)), draws)
    return jnp.clip(q(target, problem.first_pairs, first), *problem.bounds[:, 0])


def fitted_value(
    model: Dynamics, evidence: Evidence, act: Callable[[np.ndarray, Situation], np.ndarray]
) -> float:
    """The mean over the starts. `act` gets the rows that some situations follow, and those.

    The model only lends its units, and says how many past steps matter.
    """
    table, weights, rows = evidence.table, evidence.weights, exactly(ROWS, evidence.usable)
    data, starts = model.examples, evidence.starts[evidence.sample]
    before = model.situation(table.observations[rows], rows)
    past = model.remember(before.past, np.nan_to_num(data.changes[rows]), data.actions[rows])
    after = Situation(table.next_observations[rows], past)
    first = model.situation(table.observations[starts], starts)

    def pairs(now: Situation, actions: np.ndarray) -> np.ndarray:
        return np.hstack([model.states.scale(now.observations), now.past, actions])

    # Without terminals, a shift of the rewards changes all values alike.
    rewards, terminals = evidence.rewards[rows].astype(float), evidence.terminals[rows]
    centre = 0.0 if terminals.any() else rewards.mean()
    left, own = np.append(np.cumsum(weights[::-1])[::-1], 0), np.append(weights, 1)
    bounds = (evidence.bounds() - centre * left) / own
    unit = min(np.sqrt(np.mean((rewards - centre) ** 2)) * left[0], np.abs(bounds).max()) or 1.0
    problem = Problem(
        pairs(before, data.actions[rows]),
        (rewards - centre) / unit,
        ~terminals,
        pairs(after, evidence.features(act(rows, after))),
        pairs(first, evidence.features(act(starts, first))),
        np.append(weights[1:], 0) / weights,
        2 * left / own / left[0] - 1,
        bounds / unit,
    )
    rate = float(np.clip(CONTRACTIONS * left[0] / STEPS, 0.01, 1))
    return float(centre * left[0] + unit * np.mean(np.asarray(_first_values(problem, rate), float)))
