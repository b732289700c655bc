"""The default rule: screening before training, and value matching for what that leaves open."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cds_jax.sharing.base import Values, Weighing
from cds_jax.sharing.matching import Match, MatchState

if TYPE_CHECKING:
    from cds_jax.sharing.rules import Sharing


def _overruled(weights: Array, values: Values) -> Array:
    if values.screened is None:
        return weights
    return jnp.where(values.screened < 0, weights, values.screened)


class Screen(Match):
    """Shares the stretches that are like a task's own data, and of the rest what `match` would."""

    needs_critic, screens = False, True

    def weigh(
        self, sharing: "Sharing", values: Values, own: int, state: MatchState, importance: ArrayLike
    ) -> Weighing:
        if values.screened is not None:
            importance = importance * (values.screened < 0)
        matched = super().weigh(sharing, values, own, state, importance)
        return matched._replace(weights=_overruled(matched.weights, values))

    def weigh_afterwards(self, sharing: "Sharing", values: Values, state: MatchState) -> Array:
        return _overruled(super().weigh_afterwards(sharing, values, state), values)
