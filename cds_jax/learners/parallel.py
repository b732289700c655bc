"""Data parallelism: each device runs a network on its own share of a batch's rows."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

ROWS = "rows"  # The axis of a mesh along which batches are divided.


def split_rows(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """`function(params, *arrays)`, with arrays and results of [tasks, rows, ...] divided by row.

    The parameters cross as one vector, so the devices add up their gradients in one exchange. Left
    to itself, the compiler makes one for each array.
    """
    if mesh is None:
        return function

    def divided(params: Any, *arrays: Any) -> Any:
        vector, unravel = ravel_pytree(params)

        def on_device(vector: Array, arrays: tuple) -> Any:
            return function(unravel(jax.lax.pcast(vector, ROWS, to="varying")), *arrays)

        by_row = PartitionSpec(None, ROWS)
        specs = PartitionSpec(), by_row
        return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=by_row)(vector, arrays)

    return divided
