"""The released import path of `cds_jax.storage.checkpoints`."""

from cds_jax.storage.checkpoints import *  # noqa: F403
