"""The sharing rules. Each turns what a learner thinks of a batch into one weight per row."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.sharing.kernel import (
    Temperature,
    basic_margin,
    sharing_margin,
    sharing_threshold,
    soft_weights,
)


class Values(NamedTuple):
    """What a rule may look at. The compiler drops the work behind whatever it leaves unread.

    Attributes:
        q: Conservative Q of each row for its target task, [tasks, rows].
        policy_q: The same for an action that the policy draws in that state, [tasks, rows].
        q_by_task: Q of each row for every task, [any task, tasks, rows].
        same_skill: Whether the row's source task has the target's skill, [tasks, rows].
    """

    q: Array
    policy_q: Array
    q_by_task: Array
    same_skill: Array


class Decision(NamedTuple):
    """A rule's answer for all rows, own ones included.

    Attributes:
        weights: [tasks, rows], or None if they are to follow from `margin`.
        margin: [tasks, rows]. Positive where a row is worth sharing.
        threshold: [tasks]. What the margin was measured against, for the log.
    """

    weights: Array | None = None
    margin: Array | None = None
    threshold: Array | None = None


@dataclasses.dataclass(frozen=True)
class Sharing:
    """A rule with its settings. See the config's `sharing` section."""

    rule: str = "cds"
    percentile: float = 50.0
    hard: bool = False
    own_weight_chance: float = 0.0
    temperature_min: float = 0.0
    temperature_max: float | None = None
    temperature_decay: float = 0.995
    hipi_normalize: bool = False

    @property
    def borrows(self) -> bool:
        """Whether batches hold shared rows. Without them, own rows fill the batch."""
        return self.rule != "none"

    def decide(self, values: Values, own: int) -> Decision:
        return RULES[self.rule](self, values, own)

    def weights_of(self, decision: Decision, temperature: Temperature) -> Array:
        """The weight that each row would get as a shared row."""
        if decision.margin is None:
            return jnp.asarray(decision.weights, jnp.float32)
        if self.hard:
            return (decision.margin >= 0).astype(jnp.float32)
        return soft_weights(decision.margin, self._clipped(temperature))

    def _clipped(self, temperature: Temperature) -> Array:
        return temperature.value(self.temperature_min, self.temperature_max)

    def weigh(
        self, values: Values, own: int, temperature: Temperature, key: Array
    ) -> tuple[Array, Temperature, dict[str, Array]]:
        """Weights [tasks, rows] for a batch whose first `own` rows are each task's own."""
        decision = self.decide(jax.lax.stop_gradient(values), own)
        shape = values.q.shape
        weighed = jnp.arange(shape[1]) >= own
        metrics = {} if decision.threshold is None else {"threshold": decision.threshold}
        if decision.margin is not None and own < shape[1]:
            temperature = temperature.update(decision.margin[:, own:], self.temperature_decay)
            metrics["temperature"] = self._clipped(temperature)
            if self.own_weight_chance:
                weighed |= jax.random.bernoulli(key, self.own_weight_chance, shape)
        return jnp.where(weighed, self.weights_of(decision, temperature), 1.0), temperature, metrics


def cds(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares rows that are worth more to the task than most of its own."""
    q_own = values.q[:, :own]
    return Decision(
        margin=sharing_margin(values.q, q_own, sharing.percentile),
        threshold=sharing_threshold(q_own, sharing.percentile)[:, 0],
    )


def cds_basic(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares rows that are closer to the policy than the task's own."""
    gap = values.policy_q - values.q
    return Decision(margin=basic_margin(gap, gap[:, :own]), threshold=gap[:, :own].mean(axis=1))


def hipi(sharing: Sharing, values: Values, own: int) -> Decision:
    """Gives each row to the task that values it most (Eysenbach et al. 2020)."""
    q = values.q_by_task
    if sharing.hipi_normalize:
        q = q - jax.nn.logsumexp(q, axis=(1, 2), keepdims=True)
    return Decision(weights=q.argmax(axis=0) == jnp.arange(len(q))[:, None])


def skill(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares among tasks of one skill (Kalashnikov et al. 2021)."""
    return Decision(weights=values.same_skill)


def share_all(sharing: Sharing, values: Values, own: int) -> Decision:
    return Decision(weights=jnp.ones(values.q.shape))


def share_none(sharing: Sharing, values: Values, own: int) -> Decision:
    return Decision(weights=jnp.zeros(values.q.shape))


RULES: dict[str, Callable[[Sharing, Values, int], Decision]] = {
    "cds": cds,
    "cds_basic": cds_basic,
    "hipi": hipi,
    "skill": skill,
    "all": share_all,
    "none": share_none,
}
