"""The weight kernel and the sharing rules: pure functions of arrays, usable under `jax.jit`."""

from cds_jax.sharing.kernel import (
    Temperature,
    basic_margin,
    cds_weights,
    sharing_margin,
    sharing_threshold,
    soft_weights,
)
from cds_jax.sharing.rules import RULES, Decision, Sharing, Values

__all__ = [
    "RULES",
    "Decision",
    "Sharing",
    "Temperature",
    "Values",
    "basic_margin",
    "cds_weights",
    "sharing_margin",
    "sharing_threshold",
    "soft_weights",
]
