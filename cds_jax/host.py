"""Small jobs on the host's CPU, which should wait neither for the updates nor for other cores."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import threadpoolctl


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For NumPy's small fits. On a busy machine, its spinning threads slow them a hundredfold."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield


def host_device() -> Any:
    """This process's CPU. If `JAX_PLATFORMS` leaves that out, None stands for the default."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
