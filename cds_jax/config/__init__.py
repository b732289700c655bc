"""The ml-collections config, built from the settings that the package's parts declare."""

from cds_jax.config.fields import flatten, require, update
from cds_jax.config.presets import apply_presets
from cds_jax.config.schema import default_config, settled, validate
from cds_jax.config.settings import Bounds, setting

__all__ = [
    "Bounds",
    "apply_presets",
    "default_config",
    "flatten",
    "require",
    "setting",
    "settled",
    "update",
    "validate",
]
