"""Judges every transition for a task before any training, by that task's own data."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cds_jax.data.likeness import Likeness, returns_to_go
from cds_jax.data.relabel import take_rows
from cds_jax.data.sampler import Table
from cds_jax.data.stretches import chances_alike

ROUNDS, TEACHING, KEPT = 2, 0.9, 0.5  # The last two are weights.
FEWEST_ROWS, FEWEST_EPISODES = 50, 8
OUTLYING, LEAST_SPREAD = 4.0, 0.15  # In standard deviations of episodes, and of rows.
DISCOUNT = 0.9  # A stretch is credited with the rewards that soon follow it.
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
    variance = shortness * ((high - low) / 1.35) ** 2 + LEAST_SPREAD**2 * scores[own].var(axis=0)
    return np.repeat((means - middle) / np.sqrt(variance + 1e-12), sizes, axis=0)


def screen(likeness: Likeness, task: int) -> Screening:
    """A second round also learns from what the first accepted, which reaches further states."""
    table, (start, stop) = likeness.table, likeness.table.bounds[task : task + 2]
    ends, own = table.episode_ends, np.zeros(len(table.actions), bool)
    own[start:stop] = True
    if stop - start < FEWEST_ROWS:
        return Screening(np.ones(len(own)), np.zeros(len(own)), np.zeros((len(own), len(SCORES))))
    advantages, rewards = likeness.advantages(task), table.rewards[:, task]
    # Borrowed rows without a reward function all hold one stand-in, which says nothing of them.
    is_labelled = own.all() or np.ptp(rewards[~own]) > 0
    earnings = returns_to_go(is_labelled * (rewards - rewards.mean()), ends, DISCOUNT)
    weights = np.zeros(len(own))
    for _ in range(ROUNDS):
        fit = np.stack(likeness.fit(own | (weights > TEACHING)), axis=1)
        gains = fit - np.stack(likeness.pooled, axis=1)
        weights = chances_alike(np.column_stack([fit, gains, earnings]), ends, own)
    standing = _standing(np.column_stack([fit, likeness.motion, advantages]), ends, own)
    weights[own] = 1
    if ends[own].sum() >= FEWEST_EPISODES:  # An episode may also stand out in one score alone.
        weights *= expit(2 * (standing + OUTLYING)).prod(axis=1)
    return Screening(weights, advantages, standing)


def screened(table: Table) -> tuple[Table, np.ndarray]:
    """The table with each task's weights, less the pool's rows that no task wants, and its rows."""
    likeness = Likeness(table)
    found = [screen(likeness, task).weights for task in range(len(table.bounds) - 1)]
    weights = np.stack(found, axis=1).astype(np.float32)
    rows = np.arange(len(weights))
    kept = rows[(rows < table.bounds[-1]) | (weights.max(axis=1) >= KEPT)]
    successors = np.where(table.episode_ends, -1, rows + 1)
    taken = take_rows(table._replace(weights=weights, spaces=None), kept, successors)
    return taken._replace(spaces=table.spaces), kept
