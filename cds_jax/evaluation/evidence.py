"""What the logs offer for estimating one task's policy: transitions, starts and logged returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Scaling, moments
from cds_jax.data.task import Task
from cds_jax.evaluation.coverage import Coverage
from cds_jax.evaluation.fqe import Transitions, steady_signals

MOST_ROWS, STARTS = 200_000, 1_024
FEWEST_EPISODES, SHORTEST_MEAN_EPISODE = 2, 2.0

Act = Callable[[np.ndarray], np.ndarray]


class Problem(NamedTuple):
    """One line of `Transitions`, the pairs whose values are wanted, and each row's episode."""

    transitions: Transitions
    probes: tuple[np.ndarray, np.ndarray]
    episodes: np.ndarray


class Evidence(NamedTuple):
    """The policy's probes are its starts, and then as many logged states.

    Attributes:
        centre: With `size`, the rewards that the networks call 0 and 1.
        starts: Which states they are, in words.
        distinct_starts: How many differ among the probes, which repeat them if they are few.
        starts_outside: Whether the policy's first action is outside the data, for each start.
        has_gaps: Whether the logged states lie too far apart to interpolate between them.
        logged_returns: The discounted rewards that followed each start in the log.
        logged_reach: What the value of the behaviour's probe adds to them, per unit.
    """

    policy: Problem
    behaviour: Problem
    centre: float
    size: float
    starts: str
    distinct_starts: int
    starts_outside: np.ndarray
    has_gaps: bool
    logged_returns: np.ndarray
    logged_reach: np.ndarray


def truly_labelled(table: Table, index: int, task: Task) -> np.ndarray:
    """The rows whose reward and ending are the task's own. A stand-in would bias the values."""
    if task.reward is None:
        return np.arange(table.bounds[index], table.bounds[index + 1])
    if table.doubtful is None:
        return np.arange(len(table.observations))
    return np.flatnonzero(~table.doubtful[:, index])


def _exactly(count: int, rows: np.ndarray) -> np.ndarray:
    """A sample of `rows`, or all of them over and over."""
    return np.resize(np.random.default_rng(0).permutation(rows), count)


def logged_starts(table: Table, index: int) -> tuple[np.ndarray, str]:
    own = np.arange(table.bounds[index], table.bounds[index + 1])
    firsts = own[np.roll(table.episode_ends[own], 1)]
    if FEWEST_EPISODES <= len(firsts) <= len(own) / SHORTEST_MEAN_EPISODE:
        return firsts, f"the first states of its {len(firsts):,} logged episodes"
    return own, "all of its logged states, since the log marks no episodes of several steps"


def _logged_returns(
    rewards: np.ndarray,
    terminals: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray,
    discount: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each start: the discounted rewards, the last row, and the discount beyond it."""
    stops = np.flatnonzero(ends | terminals)
    lasts = np.minimum(stops[np.searchsorted(stops, starts)], starts + int(20 / (1 - discount)))
    powers = discount ** np.arange((lasts - starts).max() + 2)
    returns = [rewards[a : b + 1] @ powers[: b + 1 - a] for a, b in zip(starts, lasts, strict=True)]
    return np.array(returns), lasts, powers[lasts + 1 - starts] * ~terminals[lasts]


def gather_evidence(
    table: Table,
    scaling: Scaling,
    index: int,
    task: Task,
    act: Act,
    discount: float,
    seen: np.ndarray,
) -> Evidence:
    """Asks the policy for its actions, and puts everything in the networks' units.

    Args:
        table: With observations and rewards in the user's units, and scaled actions.
        scaling: Of those actions.
        index: The task's column.
        task: That task.
        act: Its policy, in the user's units.
        discount: Of future rewards.
        seen: A mask of the observation's columns that the networks get.
    """
    rewards, terminals = table.rewards[:, index], table.terminals[:, index]
    ends, count = table.episode_ends, min(len(table.observations), MOST_ROWS)
    usable = truly_labelled(table, index, task)
    rows = np.sort(_exactly(count, usable))
    own = np.sort(_exactly(count, np.arange(table.bounds[index], table.bounds[index + 1])))
    mean, gain = moments(table.observations[usable])

    def states(observations: np.ndarray) -> np.ndarray:
        return ((observations - mean) * gain * seen).astype(np.float32)

    # Without terminals a shift changes every value alike, so the networks need not learn it.
    centre = 0.0 if terminals[usable].any() else float(rewards[usable].mean(dtype=np.float64))
    size = float(np.sqrt(np.mean((rewards[usable] - centre) ** 2, dtype=np.float64)))
    # A prize that ends the episode adds up to far less than a steady reward of its size.
    steady = steady_signals(rewards[usable] - centre, ~terminals[usable], discount)
    size = min(size, float(np.abs(steady).max())) or 1.0
    coverage = Coverage(states(table.observations[usable]), table.actions[usable])
    # Terminals shorten an episode, so each step outside the data is a larger share of its time.
    share = 1 + terminals[usable].mean() * discount / (1 - discount)

    def problem(
        rows: np.ndarray, logged: np.ndarray, chosen: np.ndarray, outside: np.ndarray, probes: tuple
    ) -> Problem:
        goes_on = ~terminals[rows]
        signals = np.stack([(rewards[rows] - centre) / size, share * outside * goes_on], axis=1)
        before, after = states(table.observations[rows]), states(table.next_observations[rows])
        parts = before, logged, signals, after, chosen, discount * goes_on
        transitions = Transitions(*(np.asarray(x, np.float32) for x in parts))  # type: ignore[arg-type]
        return Problem(transitions, probes, (np.cumsum(ends) - ends)[rows])

    def choices(observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        actions = scaling.scale_actions(act(observations)).astype(np.float32)
        return actions, coverage.outside(states(observations), actions)

    firsts, description = logged_starts(table, index)
    starts = _exactly(STARTS, firsts)
    probed = table.observations[np.append(starts, _exactly(STARTS, usable))]
    first_actions, first_outside = choices(probed)
    returns, lasts, reach = _logged_returns(rewards, terminals, ends, starts, discount)
    # The behaviour's values depend on the state alone, so its networks get no action.
    still, ends_at = np.zeros((count, first_actions.shape[1])), table.next_observations[lasts]
    return Evidence(
        problem(
            rows,
            table.actions[rows],
            *choices(table.next_observations[rows]),
            (states(probed), first_actions),
        ),
        problem(
            own,
            still,
            still,
            np.zeros(count, bool),
            (states(np.tile(ends_at, (2, 1))), 0 * first_actions),
        ),
        centre,
        size,
        description,
        min(len(firsts), STARTS),
        first_outside[:STARTS],
        coverage.has_gaps,
        returns,
        reach,
    )
