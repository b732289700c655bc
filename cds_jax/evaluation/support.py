"""The region that logged states fill, where they lie close enough together to show its edge."""

import numpy as np
from scipy import spatial

from cds_jax.data.sampler import Table
from cds_jax.data.scaling import moments

NEIGHBOURS, MOST_STATES = 16, 1_000_000
# Whole stretches of the log are held out, since a state is always near the one before it.
STRETCHES, HELD_OUT_EVERY, PROBES = 50, 10, 20_000
USUAL_QUANTILE = 0.999


class _NearestNeighbours:
    def __init__(self, points: np.ndarray) -> None:
        self._tree = spatial.KDTree(np.unique(points, axis=0), balanced_tree=False)
        self._ranks = list(range(1, min(NEIGHBOURS, self._tree.n) + 1))

    def overshoot(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each point lies beyond all its neighbours, and the direction away from them."""
        offsets = points[:, None] - self._tree.data[self._tree.query(points, self._ranks)[1]]
        away = offsets.mean(axis=1)
        away /= np.linalg.norm(away, axis=1, keepdims=True) + 1e-12
        return np.einsum("nkd,nd->nk", offsets, away).min(axis=1), away


class Support:
    """A model cannot learn a wall that the logs seldom touch, but they never cross it either."""

    def __init__(self, table: Table, seen: np.ndarray) -> None:
        """`seen` is a mask of the columns that count."""
        every = -(-2 * len(table.observations) // MOST_STATES)
        pairs = np.stack([table.observations[::every], table.next_observations[::every]], axis=1)
        states = pairs.reshape(-1, pairs.shape[-1])
        self._mean, gain = moments(states)
        self._gain = gain * seen
        movable = (self._gain > 0) & (states != states.round()).any(axis=0)
        self._std = np.divide(1, gain, out=np.zeros_like(gain), where=movable)

        points = (states - self._mean) * self._gain
        held = np.arange(len(points)) * STRETCHES // len(points) % HELD_OUT_EVERY == 0
        probes = np.random.default_rng(0).permutation(points[held])[:PROBES]
        usual = np.quantile(_NearestNeighbours(points[~held]).overshoot(probes)[0], USUAL_QUANTILE)
        self._neighbours, self._slack = _NearestNeighbours(points), max(float(usual), 0) + 1e-6

    def hold_back(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states, moved to the edge if they are past it, and which of them were."""
        beyond, away = self._neighbours.overshoot((states - self._mean) * self._gain)
        excess = np.maximum(beyond - self._slack, 0)
        return (states - excess[:, None] * away * self._std).astype(np.float32), excess > 0
