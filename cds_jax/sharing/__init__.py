"""The weight kernel and the sharing rules: pure functions of arrays, usable under `jax.jit`."""

from cds_jax.sharing.kernel import (
    Temperature,
    cds_weights,
    sharing_margin,
    sharing_threshold,
    soft_weights,
)
from cds_jax.sharing.rules import RULES, Decision, Sharing, SharingState, Values

__all__ = [
    "RULES",
    "Decision",
    "Sharing",
    "SharingState",
    "Temperature",
    "Values",
    "cds_weights",
    "sharing_margin",
    "sharing_threshold",
    "soft_weights",
]
