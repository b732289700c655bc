"""Value matching: weights under which borrowed transitions are worth no less than a task's own.

A task's own and borrowed values are counted in the same bins. The weight of a bin is its share of
the own values over its share of the borrowed ones, made to rise with the value and capped at 1.
A task whose borrowed data is mostly worse than its own borrows nothing.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cds_jax.sharing.base import Rule, Values, Weighing

if TYPE_CHECKING:
    from cds_jax.sharing.rules import Sharing

BINS, DECAY = 32, 0.99
# Between these shares of the borrowed data that the ratios keep, borrowing goes from off to on.
LEAST_OVERLAP, FULL_OVERLAP = 0.5, 0.75


def rising_ratio(own: Array, borrowed: Array) -> Array:
    """The isotonic regression of own / borrowed, for two histograms [tasks, bins].

    Where the ratio would fall from one bin to the next, the bins are pooled. That is the largest
    over first bins, of the smallest over last bins, of the ratio in a range around the bin.
    """

    def in_range(shares: Array) -> Array:  # [tasks, first bin, last bin]
        return jnp.cumsum(jnp.triu(shares[:, None, :].repeat(shares.shape[1], axis=1)), axis=2)

    ratio = (in_range(own) + 1e-9) / (in_range(borrowed) + 1e-9)
    return jnp.triu(jax.lax.cummin(ratio, axis=2, reverse=True)).max(axis=1)


class Histograms(NamedTuple):
    """Running histograms of each task's values, in bins that follow the quantiles of its own."""

    edges: Array  # [tasks, BINS - 1]
    own: Array  # [tasks, BINS]
    borrowed: Array  # [tasks, BINS]
    mass: Array  # How much has been averaged, so that the start at zero leaves no bias.

    @classmethod
    def create(cls, tasks: int) -> "Histograms":
        edges, own, borrowed = (jnp.zeros((tasks, n)) for n in (BINS - 1, BINS, BINS))
        return cls(edges, own, borrowed, jnp.zeros(()))

    def _bins(self, values: Array) -> Array:
        """One-hot, [tasks, rows, BINS]."""
        return jax.nn.one_hot((values[..., None] >= self.edges[:, None]).sum(axis=-1), BINS)

    def update(self, values: Array, own: int, importance: ArrayLike) -> "Histograms":
        """Counts a batch [tasks, rows] whose first `own` entries are each task's own."""
        if own == values.shape[1]:
            return self
        mass = DECAY * self.mass + (1 - DECAY)

        def follow(mean: Array, latest: Array) -> Array:
            return mean + (1 - DECAY) / mass * (latest - mean)

        quantiles = jnp.quantile(values[:, :own], jnp.linspace(0, 1, BINS)[:-1], axis=1).T
        moved = self._replace(edges=follow(self.edges, quantiles), mass=mass)
        counts = moved._bins(values) * jnp.asarray(importance)[..., None]
        totals = (x.sum(axis=1) for x in jnp.split(counts, [own], axis=1))
        ours, theirs = (x / jnp.maximum(x.sum(axis=1, keepdims=True), 1e-30) for x in totals)
        return moved._replace(own=follow(self.own, ours), borrowed=follow(self.borrowed, theirs))

    def weights(self, values: Array) -> Array:
        """For borrowed transitions with these values, [tasks, rows]."""
        by_bin = jnp.minimum(rising_ratio(self.own, self.borrowed), 1.0)
        overlap = (by_bin * self.borrowed).sum(axis=1, keepdims=True)
        # Even small weights on mostly worse data can ruin a task that has few episodes.
        gate = jnp.clip((overlap - LEAST_OVERLAP) / (FULL_OVERLAP - LEAST_OVERLAP), 0, 1)
        return gate * (self._bins(values) * by_bin[:, None]).sum(axis=-1)


class MatchState(NamedTuple):
    histograms: Histograms


class Match(Rule):
    """Shares data that is about as valuable as a task's own, less its excess of low values."""

    def init(self, tasks: int) -> MatchState:
        return MatchState(Histograms.create(tasks))

    def weigh(
        self, sharing: "Sharing", values: Values, own: int, state: MatchState, importance: ArrayLike
    ) -> Weighing:
        counted = state.histograms.update(values.q, own, importance)
        return Weighing(counted.weights(values.q), MatchState(counted))

    def weigh_afterwards(self, sharing: "Sharing", values: Values, state: MatchState) -> Array:
        return state.histograms.weights(values.q)
