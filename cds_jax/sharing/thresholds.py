"""CDS, and the other rules that weigh a transition by its margin over a threshold."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cds_jax.sharing.base import Rule, Values, Weighing
from cds_jax.sharing.kernel import (
    DECAY,
    Temperature,
    cds_weights,
    sharing_margin,
    sharing_threshold,
    soft_weights,
)

if TYPE_CHECKING:
    from cds_jax.sharing.rules import Sharing

MARGIN_SETTINGS = ("hard", "own_weight_chance", "temperature_min", "temperature_max")


class Decision(NamedTuple):
    """Scores for the whole batch, own transitions included.

    Attributes:
        scores: [tasks, batch]. Without a threshold, these are the weights.
        threshold: [tasks, 1]. With one, weights follow from the margin of scores over it.
    """

    scores: Array
    threshold: Array | None = None


class Averages(NamedTuple):
    temperature: Temperature
    threshold: Array  # [tasks]. Averaged like the temperature, to weigh data after training.

    def update(self, margin: Array, threshold: Array, own: int) -> "Averages":
        borrowed = margin[:, own:] if own < margin.shape[1] else margin
        temperature = self.temperature.update(borrowed)
        rate = (1 - DECAY) / temperature.mass
        return Averages(temperature, self.threshold + rate * (threshold[:, 0] - self.threshold))


def _temperature(sharing: "Sharing", state: Averages) -> Array:
    return state.temperature.value(sharing.temperature_min, sharing.temperature_max)


def _weights(sharing: "Sharing", margin: Array, state: Averages) -> Array:
    return margin >= 0 if sharing.hard else soft_weights(margin, _temperature(sharing, state))


def _weighing(sharing: "Sharing", weights: Array, threshold: Array, state: Averages) -> Weighing:
    metrics = {"threshold": threshold[:, 0], "temperature": _temperature(sharing, state)}
    return Weighing(weights, state, metrics, sharing.own_weight_chance)


class ThresholdRule(Rule):
    """A subclass writes `decide`, and gets the adaptive temperature and its logs."""

    reads: ClassVar[tuple[str, ...]] = MARGIN_SETTINGS

    @abc.abstractmethod
    def decide(self, sharing: "Sharing", values: Values, own: int) -> Decision: ...

    def init(self, tasks: int) -> Averages:
        return Averages(Temperature.create(tasks), jnp.zeros(tasks))

    def weigh(
        self, sharing: "Sharing", values: Values, own: int, state: Averages, importance: ArrayLike
    ) -> Weighing:
        scores, threshold = self.decide(sharing, values, own)
        if threshold is None:
            return Weighing(scores, state)
        state = state.update(scores - threshold, threshold, own)
        return _weighing(sharing, _weights(sharing, scores - threshold, state), threshold, state)

    def weigh_afterwards(self, sharing: "Sharing", values: Values, state: Averages) -> Array:
        scores, threshold = self.decide(sharing, values, values.q.shape[1])
        if threshold is None:
            return scores
        return _weights(sharing, scores - state.threshold[:, None], state)


class Cds(ThresholdRule):
    """Shares transitions that are worth more to the task than most of its own (eq. 6)."""

    reads = ("percentile", *MARGIN_SETTINGS)

    def decide(self, sharing: "Sharing", values: Values, own: int) -> Decision:
        return Decision(values.q, sharing_threshold(values.q[:, :own], sharing.percentile))

    def weigh(
        self, sharing: "Sharing", values: Values, own: int, state: Averages, importance: ArrayLike
    ) -> Weighing:
        q, q_own, percentile = values.q, values.q[:, :own], sharing.percentile
        margin = sharing_margin(q, q_own, percentile)
        threshold = sharing_threshold(q_own, percentile)
        state = state.update(margin, threshold, own)
        weights = cds_weights(q, q_own, percentile, _temperature(sharing, state))
        return _weighing(sharing, margin >= 0 if sharing.hard else weights, threshold, state)


class CdsBasic(ThresholdRule):
    """Shares where the gap, E_pi Q(s, a') - Q(s, a), is under its mean on own data (eq. 7)."""

    def decide(self, sharing: "Sharing", values: Values, own: int) -> Decision:
        closeness = values.q - values.policy_q
        return Decision(closeness, closeness[:, :own].mean(axis=1, keepdims=True))


@dataclasses.dataclass(frozen=True)
class FunctionRule(ThresholdRule):
    """A rule that is given as a function like `decide`. It may read any setting."""

    function: Callable[["Sharing", Values, int], Decision]

    reads = ("percentile", "hipi_normalize", *MARGIN_SETTINGS)

    def decide(self, sharing: "Sharing", values: Values, own: int) -> Decision:
        return self.function(sharing, values, own)
