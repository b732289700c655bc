"""The devices and processes that a run is spread over."""

import dataclasses
import zlib
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from cds_jax.errors import CdsError
from cds_jax.files import cache_folder

T = TypeVar("T")


def _join_processes(settings: ConfigDict) -> None:
    explicit = settings.coordinator, settings.processes, settings.process_id
    given = [value is not None for value in explicit]
    if jax.distributed.is_initialized() or not (settings.detect_pod or any(given)):
        return
    if not settings.detect_pod:
        if not all(given):
            raise CdsError(
                "Several processes need all of devices.coordinator, devices.processes and "
                "devices.process_id, or else devices.detect_pod=true."
            )
        if settings.process_id >= settings.processes:
            raise CdsError(f"devices.process_id must be under {settings.processes}.")
    try:
        jax.distributed.initialize(
            *explicit,
            cluster_detection_method=None if settings.detect_pod else "deactivate",
            # A coordinator on loopback should not listen on the machine's other addresses.
            coordinator_bind_address=(
                settings.coordinator if str(settings.coordinator).startswith("127.") else None
            ),
            heartbeat_timeout_seconds=settings.timeout,
            shutdown_timeout_seconds=settings.timeout,
        )
    except (RuntimeError, ValueError) as error:
        raise CdsError(f"Could not join the other processes: {error}") from error


def use_compilation_cache() -> None:
    """Keeps compiled programs between runs, unless JAX has been told a place already."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))


def multiplies_bfloat16(cpuinfo: Path = Path("/proc/cpuinfo")) -> bool:
    """Whether the hardware has instructions for bfloat16 products. Without them they are slower."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        features = cpuinfo.read_text().split() if cpuinfo.exists() else []
        return "avx512_bf16" in features or "amx_bf16" in features
    # NVIDIA's have them from generation 8 on. Other makers name their generations otherwise.
    generation = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return device.platform == "tpu" or (generation.isdecimal() and int(generation) >= 8)


@dataclasses.dataclass(frozen=True)
class Devices:
    """Data and parameters are copied to every device; each takes a share of a batch's rows."""

    mesh: Mesh | None  # None for one device.

    @classmethod
    def start(cls, config: ConfigDict) -> "Devices":
        settings = config.devices
        _join_processes(settings)
        if settings.compilation_cache:
            use_compilation_cache()
        found = jax.device_count()
        count = settings.count or found
        if count > found or (count < found and jax.process_count() > 1):
            raise CdsError(
                f"devices.count is {count}, but JAX finds {found} in {jax.process_count()} "
                "process(es). One process may use fewer; several must use them all."
            )
        if config.batch_size % count:
            step = int(np.lcm(count, 2))
            raise CdsError(
                f"batch_size is {config.batch_size} rows a task, which {count} devices cannot "
                f"share equally. Set batch_size={-(-config.batch_size // step) * step}, or change "
                "devices.count."
            )
        return cls(Mesh(np.array(jax.devices()[:count]), ("rows",)) if count > 1 else None)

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
        sums = self.gather(*(zlib.crc32(repr(fact).encode()) % 2**24 for fact in facts.values()))
        for name, column in zip(facts, sums.T, strict=True):
            if np.ptp(column):
                raise CdsError(
                    f"The processes do not see the same {name}. All need the same config, the "
                    "same data, and one workdir on shared storage."
                )
