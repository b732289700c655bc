"""The CPU beside an accelerator, for small jobs that should not queue behind the updates."""

from typing import Any

import jax


def host_device() -> Any:
    """This process's CPU. If `JAX_PLATFORMS` leaves that out, None stands for the default."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
