"""The rules that the paper compares CDS with. They have no state."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from cds_jax.sharing.base import Rule, Values, Weighing

if TYPE_CHECKING:
    from cds_jax.sharing.rules import Sharing


class Hipi(Rule):
    """Gives each transition to the task that values it most (Eysenbach et al. 2020)."""

    reads = ("hipi_normalize",)

    def weigh(self, sharing: "Sharing", values: Values, *_: object) -> Weighing:
        q = values.q_by_task
        if sharing.hipi_normalize:
            q = q - jax.nn.logsumexp(q, axis=(1, 2), keepdims=True)
        return Weighing(q.argmax(axis=0) == jnp.arange(len(q))[:, None])


class Skill(Rule):
    """Shares among tasks of one skill (Kalashnikov et al. 2021)."""

    needs_critic, needs_skills = False, True

    def weigh(self, sharing: "Sharing", values: Values, *_: object) -> Weighing:
        return Weighing(values.same_skill)


class ShareAll(Rule):
    needs_critic = False

    def weigh(self, sharing: "Sharing", values: Values, *_: object) -> Weighing:
        return Weighing(jnp.ones(values.q.shape))


class ShareNone(Rule):
    needs_critic, shares = False, False

    def weigh(self, sharing: "Sharing", values: Values, *_: object) -> Weighing:
        return Weighing(jnp.zeros(values.q.shape))
