"""Joins the processes of a run, and lets them compare notes without a device collective."""

import dataclasses
import itertools
import json
import os
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.errors import CdsError

POLL_MILLISECONDS = 1_000  # Python sees Ctrl-C only between polls.

_exchanges = itertools.count()


@dataclasses.dataclass(frozen=True)
class DeviceSettings:
    count: int | None = setting(
        None, "The devices to train on. By default, all that speed it up.", POSITIVE
    )
    coordinator: str | None = setting(None, "HOST:PORT of process 0, for several processes.")
    processes: int | None = setting(None, "The number of processes.", POSITIVE)
    process_id: int | None = setting(None, "This process's number.", NON_NEGATIVE)
    detect_pod: bool = setting(False, "Asks the cluster for those three values.")
    timeout: int = setting(60, "The seconds of silence after which a process is lost.", POSITIVE)
    compilation_cache: bool = setting(True, "Keeps compiled programs for later runs.")


def _gpus_of_slurm_node() -> list[int] | None:
    """All that the job has here, if it has one task a node. JAX would give the task only one."""
    tasks, nodes = (os.environ.get(f"SLURM_{name}") for name in ("NTASKS", "STEP_NUM_NODES"))
    if tasks is None or tasks != nodes or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        return list(range(len(visible.split(","))))
    return list(range(int(os.environ.get("SLURM_GPUS_ON_NODE", 0)))) or None


def join_processes(settings: DeviceSettings) -> None:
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
        if (settings.process_id or 0) >= (settings.processes or 0):
            raise CdsError(f"devices.process_id must be under {settings.processes}.")
    # That service catches SIGTERM, and keeps it for a question that this loop never asks.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            *explicit,
            local_device_ids=_gpus_of_slurm_node() if settings.detect_pod else None,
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


def _await_value(client: Any, key: str) -> str:
    while True:
        try:
            return client.blocking_key_value_get(key, POLL_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


def exchange(value: Any = None) -> list[Any]:
    """Each process's JSON `value`, in their order. All of them must call this.

    Unlike a collective, it waits for as long as the others live: the coordinator ends every
    process once one is lost.
    """
    if not jax.distributed.is_initialized():
        return [value]
    client = ocp.multihost.get_jax_distributed_client()
    prefix = f"cds_jax/exchange/{next(_exchanges)}"
    # On TPUs the topology numbers the processes, and may do so otherwise than the coordinator.
    client.key_value_set(f"{prefix}/{jax.process_index()}", json.dumps(value))
    keys = (f"{prefix}/{process}" for process in range(jax.process_count()))
    return [json.loads(_await_value(client, key)) for key in keys]


def connect_collectives(mesh: Mesh | None) -> None:
    """Makes Gloo's connections now, while the processes are in step.

    Gloo connects a group of CPU devices at its first collective, and gives them 30 seconds to
    turn up. Loading data, compiling and fetching shards can set hosts further apart than that.
    """
    if mesh is None or jax.process_count() == 1 or jax.default_backend() != "cpu":
        return

    def sums() -> list[jax.Array]:
        groups = {mesh.axis_names, *((axis,) for axis in mesh.axis_names)}
        return [jax.lax.psum(jax.lax.axis_index(group), group) for group in sorted(groups)]

    exchange()
    program = jax.jit(jax.shard_map(sums, mesh=mesh, in_specs=(), out_specs=PartitionSpec()))
    jax.block_until_ready(program())
    multihost_utils.process_allgather(np.zeros(1, np.float32))
