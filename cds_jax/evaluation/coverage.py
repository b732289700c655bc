"""Whether a policy's states and actions lie among the logged ones, by nearest neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.scaling import moments

REFERENCES, QUERIES_AT_ONCE = 4_096, 512
# Distances are root mean squares over standardised columns. Under this one, a network interpolates.
NEAR = 0.25
USUAL_QUANTILE = 0.98
ACTION_MARGIN = 0.05  # Of the logged range.


def _squared_distances(queries: Array, references: Array) -> Array:
    products = jnp.matmul(queries, references.T, precision="highest")
    squares = jnp.sum(queries**2, axis=1)[:, None] + jnp.sum(references**2, axis=1)
    return (squares - 2 * products) / queries.shape[1]


@jax.jit
def _novelty(queries: tuple[Array, Array], references: tuple[Array, Array]) -> Array:
    """The squared distance to the nearest state, and what the action adds to it, [2, queries]."""

    def nearest(chunk: tuple[Array, Array]) -> Array:
        states, actions = map(_squared_distances, chunk, references)
        closest = states.min(axis=1)
        return jnp.stack([closest, (states + actions).min(axis=1) - closest])

    count = len(queries[0])
    chunks = jax.tree.map(
        lambda x: jnp.pad(x, ((0, -count % QUERIES_AT_ONCE), (0, 0))).reshape(
            -1, QUERIES_AT_ONCE, x.shape[1]
        ),
        queries,
    )
    return jax.lax.map(nearest, chunks).swapaxes(0, 1).reshape(2, -1)[:, :count]


class Coverage:
    """A pair is outside the data if it is further from logged pairs than they are from others."""

    def __init__(self, observations: np.ndarray, actions: np.ndarray, seen: np.ndarray) -> None:
        """`seen` is a mask of the observation's columns that count."""
        (mean, gain), self._seen = moments(observations), seen
        self._moments = (mean, gain * seen), moments(actions)
        self._box = observations.min(axis=0), observations.max(axis=0)
        margin = ACTION_MARGIN * np.ptp(actions, axis=0) + 1e-6
        self._action_range = actions.min(axis=0) - margin, actions.max(axis=0) + margin
        order = np.random.default_rng(0).permutation(len(actions))
        count = min(REFERENCES, len(order) * 3 // 4 or 1)
        kept, probes = order[:count], order[-min(REFERENCES, len(order) - count or 1) :]
        self._references = self._standardised(observations[kept], actions[kept])
        usual = _novelty(
            self._standardised(observations[probes], actions[probes]), self._references
        )
        limits = np.quantile(usual, USUAL_QUANTILE, axis=1)
        self._limits = np.maximum(limits, NEAR**2)
        self.has_gaps = bool(limits[0] > NEAR**2)  # Between states, too wide to interpolate.

    def _standardised(self, *parts: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs = zip(parts, self._moments, strict=True)
        return tuple(((x - mean) * gain).astype(np.float32) for x, (mean, gain) in pairs)

    def beyond(self, observations: np.ndarray, slack: float) -> np.ndarray:
        """Whether they pass the logged range, widened by this share at each end."""
        low, high = self._box
        room = slack * (high - low) + 1e-5 * np.abs(high)
        return (((observations < low - room) | (observations > high + room)) & self._seen).any(1)

    def outside(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        states, moves = np.asarray(
            _novelty(self._standardised(observations, actions), self._references)
        )
        unlogged = (actions < self._action_range[0]) | (actions > self._action_range[1])
        return (states > self._limits[0]) | (moves > self._limits[1]) | unlogged.any(axis=1)
