"""The sharing rules. Each turns what a learner thinks of a batch into per-transition weights."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from ml_collections import ConfigDict

from cds_jax.config import flatten
from cds_jax.config.settings import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    UNDER_ONE,
    Bounds,
    OpenStr,
    declared,
    read,
    setting,
)
from cds_jax.errors import CdsError
from cds_jax.sharing.kernel import Temperature, sharing_threshold, soft_weights
from cds_jax.sharing.matching import Histograms

DEFAULT_RULE = "match"
CDS_SETTINGS = (
    *("percentile", "hard", "own_weight_chance"),
    *("temperature_min", "temperature_max", "temperature_decay"),
)


class Values(NamedTuple):
    """What a rule may look at. The compiler drops the work behind whatever it leaves unread.

    Attributes:
        q: Conservative Q of each transition for its target task, [tasks, batch].
        policy_q: The same for an action that the policy draws in that state, [tasks, batch].
        q_by_task: Q of each transition for every task, [any task, tasks, batch].
        same_skill: Whether the task that logged it has the target's skill, [tasks, batch].
    """

    q: Array
    policy_q: Array
    q_by_task: Array
    same_skill: Array


class Decision(NamedTuple):
    """A rule's answer for the whole batch, own transitions included.

    Attributes:
        scores: [tasks, batch]. Without a threshold, these are the weights.
        threshold: [tasks, 1]. With one, weights follow from the margin of scores over it.
    """

    scores: Array
    threshold: Array | None = None


class SharingState(NamedTuple):
    temperature: Temperature
    threshold: Array  # [tasks]. Averaged like the temperature, to weigh data after training.
    histograms: Histograms | None = None  # Only for `match`.

    @classmethod
    def create(cls, tasks: int, rule: str = DEFAULT_RULE) -> "SharingState":
        histograms = Histograms.create(tasks) if rule == "match" else None
        return cls(Temperature.create(tasks), jnp.zeros(tasks), histograms)


@dataclasses.dataclass(frozen=True)
class Sharing:
    """A rule with its settings. `own_settings` are those that a rule declares for itself.

    Built without a rule, it is the paper's `cds`.
    """

    rule: str = setting(
        DEFAULT_RULE,
        "One of match, cds, cds_basic, hipi, skill, all and none, or a registered name.",
        chosen=True,
    )
    percentile: float = setting(
        50.0,
        "The percentile of a task's own values that a borrowed transition has to beat.",
        Bounds("from 0 to 100", lambda x: 0 <= x <= 100),
    )
    hard: bool = setting(False, "Gives weights of 0 or 1 in place of the sigmoid.")
    own_weight_chance: float = setting(
        0.0, "The probability that a task's own transition is weighted too.", FRACTION
    )
    temperature_min: float = setting(0.0, "The lowest temperature, in units of Q.", NON_NEGATIVE)
    temperature_max: float | None = setting(None, "The highest temperature.", POSITIVE)
    temperature_decay: float = setting(0.995, "The decay of its running mean.", UNDER_ONE)
    hipi_normalize: bool = setting(False, "Makes hipi subtract each task's logsumexp of Q first.")
    fill_batch: bool = setting(
        True,
        "With the rule none, each task has its own units and fills its whole batch. Turn it off to "
        "give none the units and batches of the other rules, with a weight of 0 for what is "
        "borrowed.",
    )
    own_settings: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.rule, OpenStr):  # Only a config leaves the rule open.
            object.__setattr__(self, "rule", "cds")

    @classmethod
    def from_config(cls, config: ConfigDict) -> "Sharing":
        name = rule_of(config)
        own = flatten(config.get(name, {})) if declared(RULES.get(name)) else {}
        return read(cls, config.sharing, rule=name, own_settings=tuple(own.items()))

    @staticmethod
    def check(config: ConfigDict) -> None:
        if config.sharing.temperature_min > (config.sharing.temperature_max or math.inf):
            raise CdsError("sharing.temperature_min is above sharing.temperature_max.")

    def _decide(self, values: Values, own: int) -> Decision:
        rule = RULES[self.rule]
        return (read(rule, dict(self.own_settings)) if declared(rule) else rule)(self, values, own)

    @property
    def borrows(self) -> bool:
        """Whether batches hold borrowed transitions. Without them, own ones fill the batch."""
        return self.rule != "none" or not self.fill_batch

    def _temperature(self, state: SharingState) -> Array:
        return state.temperature.value(self.temperature_min, self.temperature_max)

    def _weights(self, margin: Array, state: SharingState) -> Array:
        if self.hard:
            return (margin >= 0).astype(jnp.float32)
        return soft_weights(margin, self._temperature(state))

    def weigh(
        self, values: Values, own: int, state: SharingState, key: Array, importance: ArrayLike = 1.0
    ) -> tuple[Array, SharingState, dict[str, Array]]:
        """Weights [tasks, batch] for a batch whose first `own` entries are each task's own.

        `importance` [tasks, batch] is given if the borrowed entries were not drawn evenly.
        """
        scores, threshold = self._decide(jax.lax.stop_gradient(values), own)
        weighed = jnp.arange(scores.shape[1]) >= own
        if self.rule == "match":
            counted = cast(Histograms, state.histograms).update(scores, own, importance)
            weights = jnp.where(weighed, counted.weights(scores), 1.0)
            return weights, state._replace(histograms=counted), {}
        if threshold is None:
            return jnp.where(weighed, scores.astype(jnp.float32), 1.0), state, {}

        margin, decay, borrowed = scores - threshold, self.temperature_decay, own < scores.shape[1]
        temperature = state.temperature.update(margin[:, own:] if borrowed else margin, decay)
        rate = (1 - decay) / temperature.mass
        mean = state.threshold + rate * (threshold[:, 0] - state.threshold)
        state = state._replace(temperature=temperature, threshold=mean)
        if borrowed and self.own_weight_chance:
            weighed |= jax.random.bernoulli(key, self.own_weight_chance, scores.shape)
        metrics = {"threshold": threshold[:, 0], "temperature": self._temperature(state)}
        return jnp.where(weighed, self._weights(margin, state), 1.0), state, metrics

    def weigh_afterwards(self, values: Values, state: SharingState, gated: bool = True) -> Array:
        """Weights for borrowed transitions, by the state that training ended on.

        Only `match` has a gate, which is its verdict on the borrowed data of the run as a whole.
        """
        scores, threshold = self._decide(values, values.q.shape[1])
        if self.rule == "match":
            return cast(Histograms, state.histograms).weights(scores, gated)
        if threshold is None:
            return scores.astype(jnp.float32)
        return self._weights(scores - state.threshold[:, None], state)


def rule_of(config: ConfigDict) -> str:
    """The rule that a new run takes. Left open, it is cds if a setting of cds is given."""
    settings, given = declared(Sharing), config.sharing
    if not settings["rule"].is_open(given.rule):
        return given.rule
    is_tuned = any(given[name] != settings[name].default for name in CDS_SETTINGS)
    return "cds" if is_tuned else DEFAULT_RULE


def match(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares data that is about as valuable as a task's own, less its excess of low values.

    `Histograms` turns these scores into weights.
    """
    return Decision(values.q)


def cds(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares transitions that are worth more to the task than most of its own (eq. 6)."""
    return Decision(values.q, sharing_threshold(values.q[:, :own], sharing.percentile))


def cds_basic(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares where the gap, E_pi Q(s, a') - Q(s, a), is under its mean on own data (eq. 7)."""
    closeness = values.q - values.policy_q
    return Decision(closeness, closeness[:, :own].mean(axis=1, keepdims=True))


def hipi(sharing: Sharing, values: Values, own: int) -> Decision:
    """Gives each transition to the task that values it most (Eysenbach et al. 2020)."""
    q = values.q_by_task
    if sharing.hipi_normalize:
        q = q - jax.nn.logsumexp(q, axis=(1, 2), keepdims=True)
    return Decision(q.argmax(axis=0) == jnp.arange(len(q))[:, None])


def skill(sharing: Sharing, values: Values, own: int) -> Decision:
    """Shares among tasks of one skill (Kalashnikov et al. 2021)."""
    return Decision(values.same_skill)


def share_all(sharing: Sharing, values: Values, own: int) -> Decision:
    return Decision(jnp.ones(values.q.shape))


def share_none(sharing: Sharing, values: Values, own: int) -> Decision:
    return Decision(jnp.zeros(values.q.shape))


# A rule is such a function, or a dataclass with settings whose instances are called like one.
RULES: dict[str, Callable[..., Any]] = {
    "cds": cds,
    "cds_basic": cds_basic,
    "hipi": hipi,
    "skill": skill,
    "all": share_all,
    "none": share_none,
    "match": match,
}
