"""Judges every transition for a task before any training, by that task's own data."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cds_jax.data.likeness import Fit, Likeness, returns_to_go
from cds_jax.data.sampler import REFUSED, TAKEN, UNDECIDED, Table
from cds_jax.data.stretches import chances_alike

ROUNDS, TEACHING, KEPT = 2, 0.9, 0.5  # The last two are weights.
FEWEST_ROWS, FEWEST_EPISODES = 50, 8
SETTLED_ROWS = 2_000  # With fewer, two fits may score alike by chance.
OUTLYING, LEAST_SPREAD = 4.0, 0.15  # In standard deviations of episodes, and of rows.
DISCOUNT = 0.9  # A stretch is credited with the rewards that soon follow it.
# Changes in the logarithm of a squared error: of the own actions, and of a column of the state.
CONFIRMING, CONFLICT = 0.1, 1.0
FAVOUR = 50  # A row of the pool that a task takes is drawn so many times as often as another.
MOST_COLUMNS = 512  # The regressions' time grows with the cube of this.
SCORES = ("behaviour", "dynamics", "steadiness", "motion", "advantage")


class Screening(NamedTuple):
    """Arrays with an entry for each row.

    Attributes:
        weights: From 0 to 1, for the task's own rows too.
        advantages: In the units of the scaled rewards, or of steps.
        standing: [rows, SCORES]. Each score of the row's episode, less the median over the task's
            own episodes, in their standard deviations.
    """

    weights: np.ndarray
    advantages: np.ndarray
    standing: np.ndarray


def _standing(scores: np.ndarray, ends: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Medians and quartiles measure the own episodes, since some of those may be faulty."""
    firsts = np.flatnonzero(np.append(True, ends[:-1]))
    sizes = np.diff(firsts, append=len(ends))
    means = np.add.reduceat(scores, firsts) / sizes[:, None]
    low, middle, high = np.percentile(means[own[firsts]], [25, 50, 75], axis=0)
    # A short episode's mean is noisy, however well the own ones agree.
    shortness = np.maximum(np.median(sizes[own[firsts]]) / sizes, 1)[:, None]
    # A heading is measured from 0. Where nearly all are right, a few steps at a wall are no fault.
    zeros = scores[own].mean(axis=0) * (np.array(SCORES) != "dynamics")
    least = LEAST_SPREAD**2 * ((scores[own] - zeros) ** 2).mean(axis=0)
    variance = shortness * ((high - low) / 1.35) ** 2 + least
    return np.repeat((means - middle) / np.sqrt(variance + 1e-12), sizes, axis=0)


def _own_rows(table: Table, task: int) -> np.ndarray:
    rows = np.arange(len(table.actions))
    return (table.bounds[task] <= rows) & (rows < table.bounds[task + 1])


class _Alike(NamedTuple):
    """`chances` are as from `chances_alike`, and `fit` is from the own data and what is alike."""

    chances: np.ndarray | None
    fit: Fit
    is_confirmed: bool  # Whether what is alike helps to predict the task's held-out actions.


def _conflict(fit: Fit, pooled: Fit, own: np.ndarray) -> float:
    """How much worse than `fit` all the data predicts a column of the task's own dynamics."""
    return float((fit.dynamics - pooled.dynamics)[own].mean(axis=0).max())


def _is_one_behaviour(alone: Fit, pooled: Fit, own: np.ndarray) -> bool:
    """Whether one regression predicts all the data just as well as the task's own predicts its own.

    The other data then differs only in where it goes, and may hold the way to the task's states.
    """
    if own.all() or own.sum() < SETTLED_ROWS:
        return False
    scores = alone.behaviour[own], pooled.behaviour[own], pooled.behaviour[~own]
    spread = np.ptp([x.mean() for x in scores])
    return bool(spread < CONFIRMING and _conflict(alone, pooled, own) < CONFLICT)


def _find_alike(likeness: Likeness, task: int) -> _Alike:
    """Later rounds also learn from what was accepted, and so reach further."""
    table, own = likeness.table, _own_rows(likeness.table, task)
    rewards, ends = table.rewards[:, task], table.episode_ends
    # Borrowed rows without a reward function all hold one stand-in, which says nothing of them.
    is_labelled = own.all() or np.ptp(rewards[~own]) > 0
    earnings = returns_to_go(is_labelled * (rewards - rewards.mean()), ends, DISCOUNT)

    def chances_by(fit: Fit) -> np.ndarray | None:
        gains = map(np.subtract, fit, likeness.pooled)
        return chances_alike(np.column_stack([*fit, *gains, earnings.astype("f4")]), ends, own)

    alone = likeness.fit(own)
    if _is_one_behaviour(alone, likeness.pooled, own):
        return _Alike(np.ones(len(own)), likeness.pooled, True)
    best = _Alike(chances_by(alone), alone, False)
    for _ in range(ROUNDS):
        if best.chances is None or not (accepted := best.chances > TEACHING)[~own].any():
            break
        fit = likeness.fit(own | accepted)
        gain = np.mean(fit.behaviour[own] - alone.behaviour[own])
        if gain < -CONFIRMING:
            return _Alike(np.zeros(len(own)), alone, False)
        chances = chances_by(fit)
        best = _Alike(best.chances if chances is None else chances, fit, gain > CONFIRMING)
        if not best.is_confirmed:
            break
    return best


def screen(likeness: Likeness, task: int) -> Screening:
    """Weighs the task's own episodes too, for which it also looks for outliers."""
    ends, own = likeness.table.episode_ends, _own_rows(likeness.table, task)
    if own.sum() < FEWEST_ROWS:
        return Screening(np.ones(len(own)), np.zeros(len(own)), np.zeros((len(own), len(SCORES))))
    advantages, (chances, fit, _) = likeness.advantages(task), _find_alike(likeness, task)
    scores = fit.behaviour, fit.heading, fit.steadiness, likeness.motion, advantages
    standing = _standing(np.column_stack(scores), ends, own)
    weights = np.where(own, 1.0, 1.0 if chances is None else chances)
    if ends[own].sum() >= FEWEST_EPISODES:  # An episode may also stand out in one score alone.
        weights *= expit(2 * (standing + OUTLYING)).prod(axis=1)
    return Screening(weights, advantages, standing)


def _decisions(likeness: Likeness, task: int, has_critic: bool) -> np.ndarray:
    own, fallback = _own_rows(likeness.table, task), UNDECIDED if has_critic else TAKEN
    found = _find_alike(likeness, task) if own.sum() >= FEWEST_ROWS else None
    if found is None or found.chances is None:
        return np.full(len(own), fallback, np.int8)
    conflict = _conflict(found.fit, likeness.pooled, own)
    alike = TAKEN if found.is_confirmed else fallback
    rest = UNDECIDED if has_critic and conflict < CONFLICT else REFUSED
    return np.where(own, fallback, np.where(found.chances >= KEPT, alike, rest)).astype(np.int8)


def screened(table: Table, has_critic: bool) -> Table:
    """The table with what each task takes or refuses, if there is anything.

    What is unlike a task's own data may still be better, so it is left to the critic, unless
    learning from it spoils the predictions of the task's own dynamics.
    """
    if not table.has_rows_to_share or (has_critic and table.sizes[0] > MOST_COLUMNS):
        return table
    likeness, tasks = Likeness(table), range(len(table.bounds) - 1)
    decisions = np.stack([_decisions(likeness, task, has_critic) for task in tasks], axis=1)
    if (decisions == UNDECIDED).all():
        return table
    pool = np.arange(table.bounds[-1], len(decisions), dtype=np.int32)
    is_taken = (decisions[pool] == TAKEN).any(axis=1)
    is_mixed = is_taken.any() and not is_taken.all()
    draws = np.repeat(pool, np.where(is_taken, FAVOUR, 1)) if is_mixed else None
    return table._replace(screened=decisions, pool_draws=draws)
