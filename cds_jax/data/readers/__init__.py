"""Reads logged experience from the formats in which people keep it."""

from cds_jax.data.readers.load import load_dataset
from cds_jax.data.readers.options import DEFAULT_MAX_BYTES

__all__ = ["DEFAULT_MAX_BYTES", "load_dataset"]
