"""The released import path of `cds_jax.storage.workdir`."""

from cds_jax.storage.workdir import *  # noqa: F403
