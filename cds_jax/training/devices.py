"""The devices and processes that a run is spread over."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from cds_jax.config.settings import read
from cds_jax.cuda import unused_gpu_advice
from cds_jax.errors import CdsError, CdsWarning
from cds_jax.learners.parallel import ROWS
from cds_jax.training.compilation_cache import use_compilation_cache
from cds_jax.training.cores import (
    devices_are_offered_cores,
    learns_from_states,
    offer_cores,
    suits_two_cores,
)
from cds_jax.training.processes import DeviceSettings, exchange, join_processes

T = TypeVar("T")


def multiplies_bfloat16(cpuinfo: Path = Path("/proc/cpuinfo")) -> bool:
    """Whether the hardware has instructions for bfloat16 products. Without them they are slower."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        features = cpuinfo.read_text().split() if cpuinfo.exists() else []
        return "avx512_bf16" in features or "amx_bf16" in features
    # NVIDIA's have them from generation 8 on. Other makers name their generations otherwise.
    generation = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return device.platform == "tpu" or (generation.isdecimal() and int(generation) >= 8)


def seeds_take_devices(config: ConfigDict, count: int) -> bool:
    """Whether each device trains whole seeds, in place of a share of every seed's batch."""
    return bool(config.seeds) and len(config.seeds) % count == 0 and learns_from_states(config)


def default_device_count(config: ConfigDict) -> int:
    """All devices, unless exchanging gradients among them would cost more than it saves."""
    if jax.default_backend() == "gpu" and jax.process_count() == 1 and learns_from_states(config):
        # A batch of states does not fill one GPU, so further ones only take whole seeds.
        seeds = len(config.seeds) or 1
        return max(n for n in range(1, jax.device_count() + 1) if seeds % n == 0)
    if not devices_are_offered_cores():
        return jax.device_count()
    # A core with bfloat16 instructions is so fast that an exchange costs more than it saves.
    exchanges_slow_it = multiplies_bfloat16() and not seeds_take_devices(config, 2)
    return 2 if suits_two_cores(config) and not exchanges_slow_it else 1


def warn_of_unused_gpu() -> None:
    """Unless the user has asked for the CPU, or has hidden the GPUs."""
    chosen = jax.config.values["jax_platforms"] == "cpu"
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if jax.default_backend() == "cpu" and not (chosen or hidden) and (why := unused_gpu_advice()):
        warnings.warn(f"Training runs on the CPU. {why}", CdsWarning, stacklevel=2)


def check_batch_size(config: ConfigDict, count: int, devices: str, alternative: str) -> None:
    if config.batch_size % count and not seeds_take_devices(config, count):
        fitting = config.batch_size + -config.batch_size % int(np.lcm(count, 2))
        raise CdsError(
            f"batch_size is {config.batch_size} transitions for each task, which {count} {devices} "
            f"cannot share equally. Set batch_size={fitting}, or {alternative}."
        )


@dataclasses.dataclass(frozen=True)
class Devices:
    """Data and parameters are copied to every device; each takes a share of a batch's rows."""

    mesh: Mesh | None  # None for one device.

    @classmethod
    def start(cls, config: ConfigDict) -> "Devices":
        settings = read(DeviceSettings, config.devices)
        join_processes(settings)
        if settings.compilation_cache:
            use_compilation_cache()
        if suits_two_cores(config) and settings.count in (None, 2):
            offer_cores()
        warn_of_unused_gpu()
        found = jax.device_count()
        count = settings.count or default_device_count(config)
        if count > found or (count < found and jax.process_count() > 1):
            raise CdsError(
                f"devices.count is {count}, but JAX finds {found} in {jax.process_count()} "
                "process(es). One process may use fewer; several must use them all."
            )
        check_batch_size(config, count, "devices", "change devices.count")
        return cls(Mesh(np.array(jax.devices()[:count]), (ROWS,)) if count > 1 else None)

    @property
    def leads(self) -> bool:
        """Whether this is the process that logs and evaluates."""
        return jax.process_index() == 0

    def __str__(self) -> str:
        count = 1 if self.mesh is None else self.mesh.size
        hosts = f" in {jax.process_count()} processes" if jax.process_count() > 1 else ""
        return f"{count} x {jax.devices()[0].device_kind}{hosts}"

    def put(self, tree: T) -> T:
        """Places NumPy arrays, the same in every process, on all devices."""
        if self.mesh is None:
            return jax.device_put(tree, jax.devices()[0])
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, everywhere, x.__getitem__), tree
        )

    def put_rows(self, tree: T, axis: int) -> T:
        """Places this process's rows of a batch, which lie along `axis`, on its devices."""
        if self.mesh is None:
            return self.put(tree)
        by_row = NamedSharding(self.mesh, PartitionSpec(*[None] * axis, *self.mesh.axis_names))
        return jax.make_array_from_process_local_data(by_row, tree)

    def gather(self, *numbers: float) -> np.ndarray:
        """What each process says, as float32 [processes, numbers]. All of them must call this."""
        mine = np.array(numbers, np.float32)
        if jax.process_count() == 1:
            return mine[None]
        return np.asarray(multihost_utils.process_allgather(mine))

    def require_same(self, **facts: object) -> None:
        """Refuses to go on unless all processes see the same `facts`."""
        seen = exchange({name: repr(fact) for name, fact in facts.items()})
        for name in facts:
            if len({theirs[name] for theirs in seen}) > 1:
                raise CdsError(
                    f"The processes do not see the same {name}. All need the same config, the "
                    "same data, and one workdir on shared storage."
                )
