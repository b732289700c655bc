"""Settings that a run works out for itself, unless the user gives them."""

import copy
from collections.abc import Callable

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import update
from cds_jax.config.schema import left_open
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.sampler import Table
from cds_jax.training.devices import multiplies_bfloat16

LARGEST_OUTPUT = 10.0  # What a fresh network reaches within its first thousand updates.
LONGEST_HORIZON = 1_000
NARROWEST_BFLOAT16_LAYER = 128  # In narrower ones, rounding is as much work as multiplying.


def value_scale(config: ConfigDict, data: Table | Catalog) -> tuple[float, str]:
    """A steady cost or prize adds up to values that a critic would take long to grow into."""
    if not isinstance(data, Table):
        return 1.0, "values are chances of success"
    horizon = 1 / max(1 - config.discount, 1 / LONGEST_HORIZON)
    steady = float(np.abs(np.mean(data.rewards, axis=0, dtype=np.float64)).max()) * horizon
    scale = float(f"{max(1.0, steady / LARGEST_OUTPUT):.2g}")
    return scale, f"the mean scaled reward adds up to {steady:,.0f} over the discount's horizon"


def dtype(config: ConfigDict, data: Table | Catalog) -> tuple[str, str]:
    """The faster precision for the products between hidden layers."""
    if not multiplies_bfloat16():
        return "float32", "this hardware has no bfloat16 instructions that XLA uses"
    if jax.default_backend() == "cpu":
        if not isinstance(data, Table):
            return "float32", "the image networks do not use a CPU's bfloat16 instructions"
        if len(config.network.hidden) < 2 or min(config.network.hidden) < NARROWEST_BFLOAT16_LAYER:
            return "float32", "the networks are too small to gain from bfloat16"
    return "bfloat16", "this hardware multiplies it faster than float32"


CHOOSERS: dict[str, Callable[[ConfigDict, Table | Catalog], tuple[object, str]]] = {
    "network.value_scale": value_scale,
    "network.dtype": dtype,
}


def choose_settings(config: ConfigDict, data: Table | Catalog) -> tuple[ConfigDict, dict[str, str]]:
    """A copy of `config` with no field left open, and the reason for each value that was chosen."""
    chosen = {field: CHOOSERS[field](config, data) for field in left_open(config)}
    values = {field: value for field, (value, _) in chosen.items()}
    return update(copy.deepcopy(config), values), {field: why for field, (_, why) in chosen.items()}
