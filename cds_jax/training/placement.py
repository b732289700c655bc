"""Where the arrays of a training step lie: on one device, or sharded by row or by seed."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from cds_jax.learners.parallel import ROWS
from cds_jax.training.cores import ONE_THREAD, suits_two_cores
from cds_jax.training.devices import seeds_take_devices
from cds_jax.training.schedule import Schedule, schedule_for

T = TypeVar("T")
REPLICATED, BY_ROW, BY_SEED = PartitionSpec(), PartitionSpec(None, ROWS), PartitionSpec(ROWS)


@dataclasses.dataclass(frozen=True)
class Placement:
    """At most one of the meshes is set.

    Attributes:
        platform: JAX's name for the devices, such as "cpu" or "gpu".
        mesh: The devices among which each batch's rows are sharded.
        seed_mesh: The devices among which whole seeds are sharded.
        one_core_each: Whether the devices are a CPU's cores, and so must start no threads.
    """

    platform: str
    mesh: Mesh | None = None
    seed_mesh: Mesh | None = None
    one_core_each: bool = False

    @classmethod
    def create(cls, config: ConfigDict, mesh: Mesh | None) -> "Placement":
        if not isinstance(mesh, Mesh):  # One device, or an abstract mesh.
            return cls(jax.default_backend(), mesh)
        platform = mesh.devices.flat[0].platform
        one_core_each = platform == "cpu" and suits_two_cores(config)
        if seeds_take_devices(config, mesh.size):
            return cls(platform, None, mesh, one_core_each)
        return cls(platform, mesh, None, one_core_each)

    @property
    def row_shards(self) -> int:
        return self.mesh.size if self.mesh else 1

    @property
    def on_one_cpu(self) -> bool:
        return self.mesh is None and self.platform == "cpu"

    @property
    def schedule(self) -> Schedule:
        return schedule_for(self.platform)

    def constrain(self, tree: T, spec: PartitionSpec = REPLICATED) -> T:
        """Within a step whose rows are sharded, gives each device all of `tree`, or its share."""
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, spec))

    def jit(
        self, function: Callable, spec: PartitionSpec = REPLICATED, options: Mapping[str, Any] = {}
    ) -> jax.stages.Wrapped:
        """`function` donates its first argument, and its results are sharded as `spec` says."""
        mesh, threads = self.mesh or self.seed_mesh, ONE_THREAD if self.one_core_each else {}
        return jax.jit(
            function,
            donate_argnums=0,
            out_shardings=None if mesh is None else NamedSharding(mesh, spec),
            compiler_options={**options, **threads},
        )
