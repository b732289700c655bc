"""Settings that a run works out for itself, unless the user gives them."""

import copy
from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import left_open, update
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.sampler import Table

LARGEST_OUTPUT = 10.0  # What a fresh network reaches within its first thousand updates.
LONGEST_HORIZON = 1_000


def value_scale(config: ConfigDict, data: Table | Catalog) -> tuple[float, str]:
    """A steady cost or prize adds up to values that a critic would take long to grow into."""
    if not isinstance(data, Table):
        return 1.0, "values are chances of success"
    horizon = 1 / max(1 - config.discount, 1 / LONGEST_HORIZON)
    steady = float(np.abs(np.mean(data.rewards, axis=0, dtype=np.float64)).max()) * horizon
    scale = float(f"{max(1.0, steady / LARGEST_OUTPUT):.2g}")
    return scale, f"the mean scaled reward adds up to {steady:,.0f} over the discount's horizon"


CHOOSERS: dict[str, Callable[[ConfigDict, Table | Catalog], tuple[object, str]]] = {
    "network.value_scale": value_scale,
}


def choose_settings(config: ConfigDict, data: Table | Catalog) -> tuple[ConfigDict, dict[str, str]]:
    """A copy of `config` with no field left open, and the reason for each value that was chosen."""
    chosen = {field: CHOOSERS[field](config, data) for field in left_open(config)}
    values = {field: value for field, (value, _) in chosen.items()}
    return update(copy.deepcopy(config), values), {field: why for field, (_, why) in chosen.items()}
