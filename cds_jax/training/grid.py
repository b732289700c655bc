"""The released import path of what is now in `cds_jax.search`."""

from cds_jax.search.executors import has_accelerator
from cds_jax.search.grid import Variant, parse_axis, plan, run_grid

__all__ = ["Variant", "has_accelerator", "parse_axis", "plan", "run_grid"]
