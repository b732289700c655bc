"""Q-networks of whole chunks of actions, by which IQL ranks a flow's draws (Li et al. 2025)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from cds_jax.learners.flow import ChunkScale
from cds_jax.learners.networks import Critics, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChunkCritics(Critics):
    """They also value a first action whatever follows it, which is what sharing rules ask."""

    scale: ChunkScale

    @property
    def inputs(self) -> int:
        """A standardised chunk, and whether its later actions are given."""
        return self.scale.mean.size + 1

    def of_chunks(
        self,
        params: Params,
        observations: Array,
        chunks: Array,
        tasks: Array | None = None,
        whole: Array | bool = True,
    ) -> Array:
        codes = (self.architecture.spaces.embed(chunks) - self.scale.mean) / self.scale.std
        first, later = codes[..., 0, :], codes[..., 1:, :].reshape(*codes.shape[:-2], -1)
        later = jnp.concatenate([later, jnp.ones_like(first[..., :1])], axis=-1)
        inputs = jnp.concatenate([first, later * jnp.asarray(whole)[..., None]], axis=-1)
        return self._outputs(params, observations, inputs, tasks)[..., 0]

    def of_proposals(
        self, params: Params, observations: Array, actions: Array, tasks: Array | None = None
    ) -> Array:
        return self.of_chunks(params, observations, actions[..., None, :], tasks, whole=False)
