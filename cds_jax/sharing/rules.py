"""The table of sharing rules, and the chosen one with its settings."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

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
    Bounds,
    Setting,
    declared,
    read,
    setting,
)
from cds_jax.errors import CdsError
from cds_jax.sharing.base import Rule, RuleState, Values
from cds_jax.sharing.baselines import Hipi, ShareAll, ShareNone, Skill
from cds_jax.sharing.matching import Match
from cds_jax.sharing.screen import Screen
from cds_jax.sharing.thresholds import Averages, Cds, CdsBasic, FunctionRule

# Each is a `Rule`, a function that returns a `Decision`, or a dataclass that is called like one.
RULES: dict[str, Callable[..., Any]] = {
    "cds": Cds,
    "cds_basic": CdsBasic,
    "hipi": Hipi,
    "skill": Skill,
    "all": ShareAll,
    "none": ShareNone,
    "match": Match,
    "screen": Screen,
}
DEFAULT_RULE = "screen"
BASELINES = ("all", "none")  # What any rule has to beat.
COMPARED = (DEFAULT_RULE, "cds", *BASELINES)  # By `compare`, unless it is given others.


@dataclasses.dataclass(frozen=True)
class Sharing:
    """A rule with its settings. `own_settings` are those that a rule declares for itself."""

    rule: str = setting(
        DEFAULT_RULE,
        "One of screen, match, cds, cds_basic, hipi, skill, all and none, or a registered name.",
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
    hipi_normalize: bool = setting(False, "Makes hipi subtract each task's logsumexp of Q first.")
    fill_batch: bool = setting(
        True,
        "With the rule none, each task has its own units and fills its whole batch. Turn it off to "
        "give none the units and batches of the other rules, with a weight of 0 for what is "
        "borrowed.",
    )
    own_settings: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def from_config(cls, config: ConfigDict) -> "Sharing":
        name = rule_of(config)
        own = flatten(config.get(name, {})) if declared(RULES.get(name)) else {}
        return read(cls, config.sharing, rule=name, own_settings=tuple(own.items()))

    @staticmethod
    def check(config: ConfigDict) -> None:
        if config.sharing.temperature_min > (config.sharing.temperature_max or math.inf):
            raise CdsError("sharing.temperature_min is above sharing.temperature_max.")

    @property
    def kind(self) -> type[Rule]:
        return _kind(self.rule)

    def _rule(self) -> Rule:
        entry = RULES[self.rule]
        built = read(entry, dict(self.own_settings)) if isinstance(entry, type) else entry
        return built if isinstance(built, Rule) else FunctionRule(built)

    @property
    def borrows(self) -> bool:
        """Whether batches hold borrowed transitions. Without them, own ones fill the batch."""
        return self.kind.shares or not self.fill_batch

    def init(self, tasks: int) -> RuleState:
        return self._rule().init(tasks)

    def weigh(
        self, values: Values, own: int, state: RuleState, key: Array, importance: ArrayLike = 1.0
    ) -> tuple[Array, RuleState, dict[str, Array]]:
        """Weights [tasks, batch] for a batch whose first `own` entries are each task's own.

        `importance` [tasks, batch] is given if the borrowed entries were not drawn evenly.
        """
        answer = self._rule().weigh(self, jax.lax.stop_gradient(values), own, state, importance)
        weights = answer.weights.astype(jnp.float32)
        weighed = jnp.arange(weights.shape[1]) >= own
        if own < weights.shape[1] and answer.own_chance:
            weighed |= jax.random.bernoulli(key, answer.own_chance, weights.shape)
        return jnp.where(weighed, weights, 1.0), answer.state, dict(answer.metrics)

    def weigh_afterwards(self, values: Values, state: RuleState) -> Array:
        """Weights for borrowed transitions, by the state that training ended on."""
        return self._rule().weigh_afterwards(self, values, state).astype(jnp.float32)

    def own_chance(self, state: RuleState) -> float:
        """How often training weighed an own transition. Only a rule with a threshold does."""
        had_threshold = isinstance(state, Averages) and state.temperature.mass
        return self.own_weight_chance if had_threshold else 0.0


def _kind(name: str) -> type[Rule]:
    entry = RULES.get(name)
    return entry if isinstance(entry, type) and issubclass(entry, Rule) else FunctionRule


def rule_of(config: ConfigDict) -> str:
    """The rule that a new run takes."""
    given = config.sharing.rule
    return DEFAULT_RULE if declared(Sharing)["rule"].is_open(given) else given


def _rule_settings() -> dict[str, Setting]:
    """Those that only some rules read. Every rule but one behaves as `fill_batch=false` asks."""
    sections = {"sharing": Sharing, **RULES}
    found = {f"{k}.{name}": x for k, part in sections.items() for name, x in declared(part).items()}
    return {k: x for k, x in found.items() if k not in ("sharing.rule", "sharing.fill_batch")}


def reads(rule: str, field: str) -> bool:
    section, _, name = field.partition(".")
    return name in _kind(rule).reads if section == "sharing" else section == rule


def idle_fields(config: ConfigDict) -> list[str]:
    """The settings of other rules, which have no effect under the config's."""
    return [field for field in _rule_settings() if not reads(rule_of(config), field)]


def changed_settings(config: ConfigDict) -> dict[str, Setting]:
    """The settings of any rule that are not at their defaults."""
    values = flatten(config)
    return {k: x for k, x in _rule_settings().items() if values.get(k, x.default) != x.default}


def unread_settings(config: ConfigDict) -> dict[str, Any]:
    """The default of each setting that has been changed although the rule does not read it."""
    idle = idle_fields(config)
    return {field: own.default for field, own in changed_settings(config).items() if field in idle}


def refuse_unread_settings(*configs: ConfigDict) -> None:
    """Raises if a setting is changed that the rule of none of these configs reads."""
    rules = list(dict.fromkeys(map(rule_of, configs)))
    for field in (field for config in configs for field in changed_settings(config)):
        readers = [rule for rule in RULES if reads(rule, field)]
        if not set(readers) & set(rules):
            raise CdsError(
                f"{field} is set, but the rule {' or '.join(rules)} does not read it. Choose the "
                f"sharing.rule {' or '.join(readers)}, or leave {field} at its default."
            )
