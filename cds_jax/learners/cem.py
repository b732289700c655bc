"""The cross-entropy method, which finds a good action without an actor."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Cem:
    """Searches [-1, 1] in each entry of an action, and {-1, 1} in the `binary` ones."""

    size: int
    binary: tuple[int, ...] = ()
    samples: int = 64
    elites: int = 6
    rounds: int = 2

    def search(self, score: Callable[[Array], Array], rows: int, key: Array) -> tuple[Array, Array]:
        """All actions that were tried [rows, tries, size], and their scores [rows, tries].

        The first round is uniform. Each later one draws from Gaussians and Bernoullis fitted to the
        best of the round before. Rows share their random numbers, so that none depends on its
        place in the batch.
        """
        is_binary = np.isin(np.arange(self.size), self.binary)
        uniform = jax.random.uniform(key, (self.rounds, self.samples, self.size), float, -1, 1)
        normal = 2**0.5 * jax.lax.erf_inv(uniform)
        first = jnp.where(is_binary, jnp.where(uniform[0] < 0, 1.0, -1.0), uniform[0])
        actions = [jnp.broadcast_to(first, (rows, *first.shape))]
        scores = [score(actions[0])]
        for index in range(1, self.rounds):
            best = jax.lax.top_k(scores[-1], self.elites)[1]
            elites = jnp.take_along_axis(actions[-1], best[..., None], axis=1)
            mean, std = elites.mean(axis=1, keepdims=True), elites.std(axis=1, keepdims=True)
            switches = jnp.where(uniform[index] < mean, 1.0, -1.0)
            actions.append(jnp.where(is_binary, switches, (mean + std * normal[index]).clip(-1, 1)))
            scores.append(score(actions[-1]))
        return jnp.concatenate(actions, axis=1), jnp.concatenate(scores, axis=1)

    def maximize(
        self, score: Callable[[Array], Array], rows: int, key: Array
    ) -> tuple[Array, Array]:
        """The best action found for each row [rows, size], and its score [rows]."""
        actions, scores = self.search(score, rows, key)
        best = scores.argmax(axis=1)[:, None, None]
        return jnp.take_along_axis(actions, best, axis=1)[:, 0], scores.max(axis=1)
