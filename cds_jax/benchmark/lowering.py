"""The training step, lowered for TPU chips that need not exist."""

import copy
import dataclasses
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
from cds_jax.config import left_open, update
from cds_jax.data.sampler import Table
from cds_jax.errors import import_extra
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


@dataclasses.dataclass(frozen=True)
class Step:
    """The function that `train` calls, and the shapes and places of its arguments."""

    mesh: Mesh
    function: Any
    arguments: tuple

    @classmethod
    def create(cls, config: ConfigDict, data: Outline, chips: Sequence[Any]) -> "Step":
        seeds = len(config.seeds) or 1
        mesh = Mesh(np.array(chips), ("rows",))
        trainer = Trainer.create(config, cast(Table, data), data.skills, mesh)

        def placed(tree: Any, *axes: str | None, lead: tuple[int, ...] = ()) -> Any:
            sharding = NamedSharding(mesh, PartitionSpec(*[None] * len(lead), *axes))
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((*lead, *x.shape), x.dtype, sharding=sharding), tree
            )

        lead = (seeds,) if seeds > 1 else ()
        state = placed(jax.eval_shape(trainer.init, 0), lead=lead)
        if not data.data.image_shape:
            return cls(mesh, trainer.compile(seeds), (state, *placed((data.table(), np.int32(1)))))
        trainer = dataclasses.replace(trainer, alternating=trainer.shared > 0)
        batch = placed(data.batch(config.batch_size), None, "rows", lead=lead)
        return cls(mesh, trainer.compile_streamed(seeds), (state, batch))

    def bytes_a_chip(self, argument: int) -> int:
        """Of the training state (0), or of the table or batch (1)."""
        return sum(
            int(np.prod(x.sharding.shard_shape(x.shape))) * x.dtype.itemsize
            for x in jax.tree.leaves(self.arguments[argument])
        )

    def compile(self) -> jax.stages.Compiled:
        return self.function.lower(*self.arguments).compile()
