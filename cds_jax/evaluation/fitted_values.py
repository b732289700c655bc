"""The values of a policy and of the logged behaviour, by fitted Q evaluation."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from cds_jax.evaluation.evidence import ENSEMBLE, STARTS, Act, Evidence, exactly
from cds_jax.evaluation.fqe import SNAPSHOTS, Fqe, Members, Transitions, steady_signals
from cds_jax.evaluation.memo import remembers_last
from cds_jax.evaluation.verdict import Findings

MOST_ROWS = 200_000
FEWEST_STEPS, MOST_STEPS, STEPS_PER_HORIZON = 4_000, 20_000, 100
BEHAVIOUR_STEPS_PER_HORIZON = 15  # Its values only add what came after a time limit.
SMOOTHING = 0.1  # Of a usual reward, on each step.


class Problem(NamedTuple):
    """One line of `Transitions`, the pairs whose values are wanted, and each member's rows."""

    transitions: Transitions
    probes: tuple[np.ndarray, np.ndarray]
    rows: np.ndarray


def can_fit(evidence: Evidence) -> bool:
    """Whether the states lie close together, and the horizon is short enough for the updates."""
    needed = round(STEPS_PER_HORIZON / (1 - evidence.discount))
    return not evidence.coverage.has_gaps and needed <= MOST_STEPS


def _reward_size(evidence: Evidence) -> float:
    """How far from the centre the reward lies that the networks call 1."""
    rewards = evidence.rewards[evidence.usable] - evidence.centre
    # A prize that ends the episode adds up to far less than a steady reward of its size.
    steady = steady_signals(rewards, ~evidence.terminals[evidence.usable], evidence.discount)
    return float(min(np.sqrt(np.mean(rewards**2, dtype=np.float64)), np.abs(steady).max())) or 1.0


def _in_user_units(evidence: Evidence, outputs: np.ndarray) -> np.ndarray:
    return (evidence.centre + _reward_size(evidence) * outputs[..., 0]) / (1 - evidence.discount)


def _sample(evidence: Evidence, rows: np.ndarray) -> np.ndarray:
    """As many rows for every task, so that their networks train as one."""
    return np.sort(exactly(min(len(evidence.rewards), MOST_ROWS), rows))


def _transitions(
    evidence: Evidence,
    rows: np.ndarray,
    logged: np.ndarray,
    chosen: np.ndarray,
    outside: np.ndarray,
) -> Transitions:
    table, goes_on = evidence.table, ~evidence.terminals[rows]
    rewards = (evidence.rewards[rows] - evidence.centre) / _reward_size(evidence)
    # Terminals shorten an episode, so each step outside the data is a larger share of its time.
    share = 1 / (1 - evidence.discount) / evidence.horizon
    signals = np.stack([rewards, share * outside * goes_on], axis=1)
    before, after = (
        evidence.states(x[rows]) for x in (table.observations, table.next_observations)
    )
    parts = before, logged, signals, after, chosen, evidence.discount * goes_on
    return Transitions(*(np.asarray(x, np.float32) for x in parts))  # type: ignore[arg-type]


def _resampled_rows(episodes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A Bayesian bootstrap of episodes, so that the ensemble's variance includes the data's."""
    if len(np.unique(episodes)) < 10:
        episodes = np.arange(len(episodes))
    weights = random.exponential(size=episodes.max() + 1)[episodes]
    levels = (np.arange(len(weights)) + 0.5) / len(weights) * weights.sum()
    return np.searchsorted(np.cumsum(weights), levels)


_fitted = jax.jit(Fqe.fit, static_argnums=0)


def _fit(problems: Sequence[Problem], discount: float, per_horizon: int) -> np.ndarray:
    """The probes' values, [problems, snapshots, members, probes, 2]."""
    data, probes, rows = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    owners = np.repeat(np.arange(len(problems), dtype=np.int32), rows.shape[1])
    steps = int(np.clip(round(per_horizon / (1 - discount)), FEWEST_STEPS, MOST_STEPS))
    fqe = Fqe(len(owners), probes[0].shape[-1], probes[1].shape[-1], discount, steps)
    members = Members(owners, np.concatenate(rows, dtype=np.int32))  # type: ignore[arg-type]
    values = np.asarray(_fitted(fqe, data, members, probes, jax.random.PRNGKey(0)), float)
    return np.stack(np.split(values, len(problems), axis=1))


_fit_behaviour = remembers_last(_fit)


def _policy_problem(evidence: Evidence, act: Act) -> Problem:
    """The probes are the starts, and then as many logged states."""
    table, rows = evidence.table, _sample(evidence, evidence.usable)
    probed = table.observations[np.append(evidence.starts, exactly(STARTS, evidence.usable))]
    after = table.next_observations[rows]
    first, chosen = (evidence.features(act(x)) for x in (probed, after))
    outside = evidence.coverage.outside(evidence.states(after), chosen)
    random = np.random.default_rng(evidence.index)
    episodes = (np.cumsum(table.episode_ends) - table.episode_ends)[rows]
    return Problem(
        _transitions(evidence, rows, table.actions[rows], chosen, outside),
        (evidence.states(probed), first),
        np.stack([_resampled_rows(episodes, random) for _ in range(ENSEMBLE)]),
    )


def _findings(evidence: Evidence, problem: Problem, fitted: np.ndarray) -> Findings:
    values = _in_user_units(evidence, fitted)
    # Where all states are worth much the same, returns still differ by what the rewards do.
    extent = max(
        np.ptp(np.quantile(values[-1].mean(axis=0), [0.02, 0.98])),
        _reward_size(evidence) / np.sqrt(1 - evidence.discount**2),
    )
    # What is fitted for a first action outside the data is itself a guess.
    at_once = evidence.coverage.outside(problem.probes[0][:STARTS], problem.probes[1][:STARTS])
    later = fitted[-1, :, :STARTS, 1].mean(axis=0).clip(0, 1)
    return Findings(
        values[-1, :, :STARTS],
        values[SNAPSHOTS * 7 // 10 - 1, :, :STARTS].mean(),
        np.where(at_once, 1, later).mean(),
        extent,
        misses_stalls=evidence.coverage.has_gaps,
        smoothing=SMOOTHING * _reward_size(evidence) * evidence.horizon,
    )


def fitted_values(evidence: Sequence[Evidence], acts: Sequence[Act]) -> list[Findings]:
    problems = list(map(_policy_problem, evidence, acts))
    fitted = _fit(problems, evidence[0].discount, STEPS_PER_HORIZON)
    return list(map(_findings, evidence, problems, fitted))


def _logged_returns(evidence: Evidence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each start: the discounted rewards, the last row, and the discount beyond it."""
    starts, rewards, terminals = evidence.starts, evidence.rewards, evidence.terminals
    stops = np.flatnonzero(evidence.table.episode_ends | terminals)
    furthest = starts + int(20 / (1 - evidence.discount))
    lasts = np.minimum(stops[np.searchsorted(stops, starts)], furthest)
    powers = evidence.discount ** np.arange((lasts - starts).max() + 2)
    returns = [rewards[a : b + 1] @ powers[: b + 1 - a] for a, b in zip(starts, lasts, strict=True)]
    return np.array(returns), lasts, powers[lasts + 1 - starts] * ~terminals[lasts]


def _behaviour_problem(evidence: Evidence, lasts: np.ndarray) -> Problem:
    """The behaviour's values depend on the state alone, so its network gets no action."""
    table = evidence.table
    rows = _sample(evidence, np.arange(*table.bounds[evidence.index : evidence.index + 2]))
    still = np.zeros((len(rows), 1))
    return Problem(
        _transitions(evidence, rows, still, still, still[:, 0]),
        (evidence.states(table.next_observations[lasts]), np.zeros((len(lasts), 1), np.float32)),
        np.arange(len(rows))[None],
    )


def logged_values(evidence: Sequence[Evidence]) -> list[float]:
    """The rewards that followed the starts, and a fitted value from where a time limit came."""
    returns, lasts, reach = zip(*map(_logged_returns, evidence), strict=True)
    problems = list(map(_behaviour_problem, evidence, lasts))
    fitted = _fit_behaviour(problems, evidence[0].discount, BEHAVIOUR_STEPS_PER_HORIZON)
    beyond = list(map(_in_user_units, evidence, fitted[:, -1, 0]))
    return np.mean(np.array(returns) + np.array(reach) * beyond, axis=1).tolist()
