"""Two cores of a CPU as two devices, for networks too small for threads to speed up.

XLA's threads meet after each operation, which takes as long as a small product does. Devices meet
twice in an update.
"""

import contextlib
import itertools
import os

import jax
from ml_collections import ConfigDict

from cds_jax.domains.simulation import usable_cores
from cds_jax.learners import LEARNERS

# Of a task's batch in one pass through the hidden layers. With fewer, one core is as fast as two.
# With more, threads are faster.
MULTIPLICATIONS = range(2**20, 2**22 + 1)
ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}

_offered = False


def learns_from_states(config: ConfigDict) -> bool:
    """A frozen encoder's features count as states. Devices start before any data is read."""
    return not (LEARNERS[config.learner].takes_images or config.encoder.kind == "small")


def suits_two_cores(config: ConfigDict) -> bool:
    weights = sum(m * n for m, n in itertools.pairwise(config.network.hidden))
    return learns_from_states(config) and config.batch_size * weights in MULTIPLICATIONS


def offer_cores() -> None:
    """Has JAX show two CPU devices, unless it has started already or has been given a number."""
    global _offered
    given = jax.config.values["jax_num_cpu_devices"] > 0
    given |= "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not given and usable_cores() > 1 and not jax.distributed.is_initialized():
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", 2)
            _offered = True


def devices_are_offered_cores() -> bool:
    return _offered and jax.default_backend() == "cpu"
