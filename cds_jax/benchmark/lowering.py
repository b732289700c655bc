"""The training step, lowered for TPU chips that need not exist."""

import copy
import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from cds_jax.benchmark.outline import Outline
from cds_jax.benchmark.topology import Topology
from cds_jax.config import update
from cds_jax.config.schema import left_open
from cds_jax.data.sampler import Table
from cds_jax.errors import CdsError, import_extra
from cds_jax.learners.parallel import ROWS
from cds_jax.training.blocks import compile_block, compile_streamed
from cds_jax.training.devices import check_batch_size
from cds_jax.training.placement import BY_SEED, REPLICATED
from cds_jax.training.step import Trainer

# Without these, libtpu asks the cloud's metadata host which machine it is on.
OFFLINE = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_LOG_DIR": "disabled",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",  # No chip is opened, so a run that holds them is no bar.
}


def absent_chips(topology: Topology) -> list[Any]:
    """Devices that can be compiled for and cannot run. This process can use no real TPU after."""
    import_extra("libtpu", "tpu", "Compiling for a TPU")
    accelerator = topology.name.replace("v5e", "v5litepod")
    os.environ.update(OFFLINE, TPU_ACCELERATOR_TYPE=accelerator)
    jax.config.update("jax_platforms", "cpu")
    return topologies.get_topology_desc(
        f"{topology.generation}:{'x'.join(map(str, topology.shape))}",
        "tpu",
        chip_config_name="megacore" if topology.chip.cores == 2 else "default",
        chips_per_host_bounds=topology.host_shape,
        wrap=topology.wraps,
        num_slices=1,
    ).devices


def as_on_a_tpu(config: ConfigDict) -> ConfigDict:
    """A copy with the precision that a run would choose there."""
    chosen = {"network.dtype": "bfloat16"} if "network.dtype" in left_open(config) else {}
    return update(copy.deepcopy(config), chosen)


def chips_used(config: ConfigDict, topology: Topology) -> int:
    """Refuses what `train` would refuse on that slice."""
    count = config.devices.count or topology.chips
    if count > topology.chips or (count < topology.chips and topology.hosts > 1):
        raise CdsError(
            f"devices.count is {count}, but {topology.name} has {topology.chips} chip(s) on "
            f"{topology.hosts} host(s). One host may use fewer; several must use them all."
        )
    check_batch_size(config, count, f"chips of {topology.name}", "use a slice that divides it")
    return count


@dataclasses.dataclass(frozen=True)
class Step:
    """The function that `train` calls, and the shapes and places of its arguments.

    Attributes:
        group: The chips that share one seed's batch.
    """

    function: Any
    arguments: tuple
    group: Sequence[Any]

    @classmethod
    def create(cls, config: ConfigDict, data: Outline, chips: Sequence[Any]) -> "Step":
        mesh, seeds = Mesh(np.array(chips), (ROWS,)), len(config.seeds) or 1
        trainer = Trainer.create(config, cast(Table, data), data.skills, mesh)
        apart = trainer.placement.seed_mesh is not None
        lead = (seeds,) if seeds > 1 or apart else ()

        def placed(tree: Any, spec: PartitionSpec, lead: tuple[int, ...] = ()) -> Any:
            sharding = NamedSharding(mesh, spec)
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((*lead, *x.shape), x.dtype, sharding=sharding), tree
            )

        state = placed(jax.eval_shape(trainer.init, 0), BY_SEED if apart else REPLICATED, lead)
        if not data.data.image_shape:
            arguments = state, *placed((data.table(), np.int32(1)), REPLICATED)
            return cls(compile_block(trainer, seeds), arguments, chips[:1] if apart else chips)
        by_row = PartitionSpec(*[None] * len(lead), None, ROWS)
        batch = placed(data.batch(config.batch_size), by_row, lead)
        return cls(compile_streamed(trainer.for_stream(), seeds), (state, batch), chips)

    def bytes_a_chip(self, argument: int) -> int:
        """Of the training state (0), or of the table or batch (1)."""
        return sum(
            math.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize
            for x in jax.tree.leaves(self.arguments[argument])
        )

    def compile(self) -> jax.stages.Compiled:
        return self.function.lower(*self.arguments).compile()
