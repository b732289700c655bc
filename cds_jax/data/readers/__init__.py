"""Reads logged experience from the formats in which people keep it."""

from cds_jax.data.readers.layout import flatten_observation
from cds_jax.data.readers.load import load_dataset
from cds_jax.data.readers.log import DEFAULT_MAX_BYTES

__all__ = ["DEFAULT_MAX_BYTES", "flatten_observation", "load_dataset"]
