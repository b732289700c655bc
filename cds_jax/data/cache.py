"""The released import path of `cds_jax.storage.cache`."""

from cds_jax.storage.cache import *  # noqa: F403
