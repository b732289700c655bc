"""The weight kernel and the sharing rules: pure functions of arrays, usable under `jax.jit`."""

from cds_jax.sharing.base import Rule, RuleState, Values, Weighing
from cds_jax.sharing.kernel import (
    Temperature,
    cds_weights,
    sharing_margin,
    sharing_threshold,
    soft_weights,
)
from cds_jax.sharing.rules import RULES, Sharing
from cds_jax.sharing.thresholds import Decision

__all__ = [
    "RULES",
    "Decision",
    "Rule",
    "RuleState",
    "Sharing",
    "Temperature",
    "Values",
    "Weighing",
    "cds_weights",
    "sharing_margin",
    "sharing_threshold",
    "soft_weights",
]
