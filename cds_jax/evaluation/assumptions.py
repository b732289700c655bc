"""A test of whether two logs show the same dynamics.

It rests on local linear regression of the change of state on the state and the action.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import spatial

from cds_jax.data.sampler import Table
from cds_jax.data.scaling import moments
from cds_jax.evaluation.dynamics import lacks_outcome
from cds_jax.evaluation.evidence import exactly

PROBES, MOST_REFERENCES, MOST_NEIGHBOURS, RIDGE = 1_024, 20_000, 64, 1e-3
PROBES_AT_ONCE, MOST_TERMS = 64, 128
# Two logs disagree at a probe if their predictions are further apart than so many standard errors
# and a tolerance, in standard deviations of the change.
STANDARD_ERRORS, TOLERANCE, NOISE_TOLERANCE = 2.5, 0.1, 0.25
MOST_DISAGREEING, FEWEST_COMPARED = 0.05, 8  # A share of the probes, and a number of them.


class LocalFit(NamedTuple):
    """At each probe: the expected change and its noise, [probes, columns], and the leverage."""

    changes: np.ndarray
    stds: np.ndarray
    leverages: np.ndarray


class Regression:
    """Of standardised changes on standardised states and actions, in the `seen` columns."""

    def __init__(self, table: Table, seen: np.ndarray) -> None:
        self.table, self._seen = table, seen
        self.rows = np.flatnonzero(~lacks_outcome(table))
        sample = exactly(MOST_REFERENCES, self.rows if len(self.rows) else np.arange(1))
        self._units = [moments(x) for x in self._columns(sample)]

    def _columns(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self.table
        before, after = (
            x[rows][:, self._seen] for x in (table.observations, table.next_observations)
        )
        return np.hstack([before, table.actions[rows]], dtype=float), after - before

    def examples(self, rows: np.ndarray) -> list[np.ndarray]:
        """The inputs and the changes of these rows."""
        pairs = zip(self._columns(rows), self._units, strict=True)
        return [(x - mean) * gain for x, (mean, gain) in pairs]

    def fit(self, rows: np.ndarray, probes: np.ndarray) -> LocalFit:
        """From the nearest of `rows`. With too few, or too many columns, leverages are infinite."""
        inputs, changes = self.examples(exactly(min(len(rows), MOST_REFERENCES), rows))
        points, terms = self.examples(probes)[0], inputs.shape[1] + 1
        count = max(3 * terms, min(len(rows) // 30, MOST_NEIGHBOURS))
        if len(rows) < count or terms > MOST_TERMS or not len(probes):
            nothing = np.zeros((len(probes), changes.shape[1]))
            return LocalFit(nothing, nothing, np.full(len(probes), np.inf))
        tree = spatial.KDTree(inputs, balanced_tree=False)

        def at(points: np.ndarray) -> tuple[np.ndarray, ...]:
            near = tree.query(points, count)[1]
            x = np.insert(inputs[near] - points[:, None], 0, 1, axis=-1)
            inverse = np.linalg.inv(x.mT @ x + RIDGE * np.diag(np.arange(terms) > 0))
            weights = inverse @ (x.mT @ changes[near])
            squares = np.sum((changes[near] - x @ weights) ** 2, axis=1)
            return weights[:, 0], np.sqrt(squares / (count - terms)), inverse[:, 0, 0]

        blocks = map(at, np.array_split(points, -(-len(points) // PROBES_AT_ONCE)))
        return LocalFit(*map(np.concatenate, zip(*blocks, strict=True)))


def _agree(one: LocalFit, other: LocalFit, coarse: bool) -> bool:
    """Where the states lie far apart, the fits are `coarse`, and only a plain conflict counts."""
    both = np.maximum(one.leverages, other.leverages) <= 1  # Neither extrapolates.
    if both.sum() < FEWEST_COMPARED:
        return coarse
    variances = (
        x.stds[both] ** 2 * (1 if coarse else x.leverages[both, None]) for x in (one, other)
    )
    allowed = STANDARD_ERRORS * np.sqrt(sum(variances)) + TOLERANCE
    apart = np.abs(one.changes - other.changes)[both] > allowed
    noisier = np.abs(np.median((one.stds - other.stds)[both], axis=0)) > NOISE_TOLERANCE
    return not (apart.mean(axis=0) > MOST_DISAGREEING).any() and (coarse or not noisier.any())


def same_dynamics(regression: Regression, coarse: bool) -> np.ndarray:
    """Whether each task's log and each other log agree on what actions do, [tasks, logs]."""
    edges = np.unique([*regression.table.bounds, len(regression.table.observations)])
    logs = np.split(regression.rows, np.searchsorted(regression.rows, edges[1:-1]))
    same = np.eye(len(logs), dtype=bool)
    if len(logs) > 1 and len(regression.rows):
        probes = np.concatenate([exactly(PROBES // len(logs), x) for x in logs if len(x)])
        fits = [regression.fit(rows, probes) for rows in logs]
        for i, j in itertools.combinations(range(len(logs)), 2):
            same[i, j] = same[j, i] = _agree(fits[i], fits[j], coarse)
    return same[: len(regression.table.bounds) - 1]
