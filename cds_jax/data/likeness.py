"""Scores of how well each transition fits a task's data, from ridge regressions on that data.

A transition is only ever scored by a fit to the other half of the episodes. The task's own
scores thus show what to expect of data that is as good, but new.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from cds_jax.data.episodes import ages
from cds_jax.data.sampler import Table
from cds_jax.data.spaces import Spaces

FEATURES, PENALTY, FITTED_ROWS, ROWS_AT_ONCE = 256, 10.0, 8_000, 2_048
MOST_GROUPS = 32  # A fault often shows in one column of the state, so each has a score of its own.
LONGEST_FOLD, LARGEST_INPUT, LEAST_ERROR = 500, 5.0, 0.005


def returns_to_go(rewards: np.ndarray, ends: np.ndarray, discount: float) -> np.ndarray:
    """The discounted sum of the rewards from each row to the end of its episode."""
    sums = np.append(lfilter([1], [1, -discount], rewards[::-1])[::-1], 0)
    left = ages(np.append(ends[:-1][::-1], True))[::-1] + 1
    return sums[:-1] - discount**left * sums[np.arange(len(ends)) + left]


def _standardised(x: np.ndarray, like: np.ndarray) -> np.ndarray:
    varies = (std := like.std(axis=0)) > 1e-5
    scaled = (x - like.mean(axis=0))[:, varies] / std[varies]
    return np.clip(scaled, -LARGEST_INPUT, LARGEST_INPUT).astype(np.float32)


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A second pass discounts the rows that the first could not fit."""
    penalty = np.diag(np.where(np.arange(x.shape[1]) < FEATURES, PENALTY, 1))
    weights = np.ones((len(x), 1), np.float32)
    for _ in range(2):
        kernel = np.linalg.solve(x.T @ (weights * x) + penalty, x.T @ (weights * y)).astype("f4")
        errors = ((y - x @ kernel) ** 2).sum(axis=1, keepdims=True)
        weights = 1 / (1 + errors / (3 * np.median(errors) + 1e-12))
    return kernel


class Fit(NamedTuple):
    """How well each row is predicted: all but the last are minus a log of squared errors."""

    behaviour: np.ndarray  # [rows]. Its action from its state.
    steadiness: np.ndarray  # [rows]. Its action from its state and the action before.
    dynamics: np.ndarray  # [rows, groups of columns]. Its change of state from state and action.
    heading: np.ndarray  # [rows]. The cosine between that change and its prediction.


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.sqrt(np.vecdot(x, x) + LEAST_ERROR)[:, None]


def _means(columns: int, groups: int) -> np.ndarray:
    """The matrix that averages neighbouring columns in at most so many groups."""
    groups = max(min(groups, columns), 1)
    members = np.eye(groups, dtype=np.float32)[np.arange(columns) * groups // max(columns, 1)]
    return members / np.maximum(members.sum(axis=0), 1)


class Likeness:
    """Of the rows of a scaled NumPy table."""

    def __init__(self, table: Table) -> None:
        spaces, self.table = table.spaces or Spaces(), table
        before, after = (
            np.asarray(spaces.embed_observations(x))
            for x in (table.observations, table.next_observations)
        )
        actions = np.asarray(spaces.embed(table.actions))
        self.states, self.outcomes = _standardised(before, before), _standardised(after, before)
        self.actions, self.changes = (_standardised(x, x) for x in (actions, after - before))
        self.ages = ages(table.episode_ends)
        self.previous = np.roll(self.actions, 1, axis=0) * (self.ages > 0)[:, None]
        # A lone or long episode is cut up, so that every task has data in both halves.
        longest = np.clip(np.diff(table.bounds).min() // 2, 1, LONGEST_FOLD)
        self.halves = np.cumsum(self.ages % longest == 0) % 2
        random, size = np.random.default_rng(0), self.states.shape[1]
        self._kernel = random.normal(0, max(size, 1) ** -0.5, (size, FEATURES)).astype("f4")
        self._bias = random.normal(0, 0.5, FEATURES).astype("f4")

    def _features(self, states: np.ndarray, *others: np.ndarray) -> np.ndarray:
        hidden = np.maximum(states @ self._kernel + self._bias, 0)
        return np.hstack([hidden, states, np.ones((len(states), 1), np.float32), *others])

    def _splits(self, teachers: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """For each half, some `teachers` from the other one, and its own rows in blocks."""
        for half in (0, 1):
            taught = np.flatnonzero(teachers & (self.halves != half))
            judged = np.flatnonzero(self.halves == half)
            blocks = np.array_split(judged, 1 + len(judged) // ROWS_AT_ONCE)
            yield taught[:: 1 + len(taught) // FITTED_ROWS], blocks

    def _kernel_of(self, rows: np.ndarray) -> np.ndarray:
        """From features, the action before and the action, to the targets of `Fit` in turn."""
        features, actions = self._features(self.states[rows]), self.actions[rows]
        size, nothing = features.shape[1], np.zeros_like(actions[:, :0])
        gap = actions.shape[1]
        alone, steady, moving = (
            _ridge(np.hstack([features, x]), y)
            for x, y in (
                (nothing, actions),
                (self.previous[rows], actions),
                (actions, self.changes[rows]),
            )
        )
        alone, steady = (np.pad(x, ((0, size + 2 * gap - len(x)), (0, 0))) for x in (alone, steady))
        return np.hstack([alone, steady, np.insert(moving, [size] * gap, 0, axis=0)])

    def fit(self, teachers: np.ndarray) -> Fit:
        """How well each row is predicted from those that the mask `teachers` picks."""
        actions = _means(self.actions.shape[1], 1)
        means = block_diag(actions, actions, _means(self.changes.shape[1], MOST_GROUPS))
        scores = np.zeros((len(teachers), means.shape[1]), np.float32)
        heading, gap = np.zeros(len(teachers), np.float32), 2 * self.actions.shape[1]
        for taught, blocks in self._splits(teachers):
            kernel = self._kernel_of(taught)
            for rows in blocks:
                inputs = self._features(self.states[rows], self.previous[rows], self.actions[rows])
                targets = np.hstack([self.actions[rows], self.actions[rows], self.changes[rows]])
                found = inputs @ kernel
                scores[rows] = -np.log((targets - found) ** 2 + LEAST_ERROR) @ means
                heading[rows] = np.vecdot(_unit(found[:, gap:]), _unit(targets[:, gap:]))
        return Fit(scores[:, 0], scores[:, 1], scores[:, 2:], heading)

    @functools.cached_property
    def pooled(self) -> Fit:
        return self.fit(np.ones(len(self.actions), bool))

    @functools.cached_property
    def motion(self) -> np.ndarray:
        """The logarithm of each step's squared length. Standing still is easy to predict."""
        squares = ((self.outcomes - self.states) ** 2).sum(axis=1)
        return np.log(squares + LEAST_ERROR * squares.mean() + 1e-12)

    def advantages(self, task: int) -> np.ndarray:
        """Each row's reward and gain in value, by the returns of the task's own episodes.

        Where the rewards tell no rows apart, each step costs 1, so that the value counts the
        steps to the end of a demonstration.
        """
        table, (start, stop) = self.table, self.table.bounds[task : task + 2]
        own, rewards = np.zeros(len(self.actions), bool), table.rewards[:, task].astype(float)
        own[start:stop] = True
        discount = 1 - table.episode_ends[own].mean() / 2
        if not np.ptp(rewards[own] if own.all() else rewards[~own]):
            rewards, discount = np.full(len(own), -1.0), 1.0
        returns = returns_to_go(rewards, table.episode_ends, discount)
        mean, found = returns[own].mean(), rewards.copy()
        for taught, blocks in self._splits(own):
            kernel = _ridge(self._features(self.states[taught]), returns[taught, None] - mean)[:, 0]
            for rows in blocks:
                now, then = (self._features(x[rows]) @ kernel for x in (self.states, self.outcomes))
                found[rows] += discount * (then + mean) - (now + mean)
        return (found - found[own].mean()).astype(np.float32)
