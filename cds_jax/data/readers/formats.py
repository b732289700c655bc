"""Tells a source's format from its content, and opens it."""

import contextlib
import pathlib

from cds_jax.data.readers.hdf5 import open_hdf5
from cds_jax.data.readers.log import Log, Options
from cds_jax.errors import CdsError


def open_source(source: str, options: Options) -> contextlib.AbstractContextManager[Log]:
    path = pathlib.Path(source).expanduser()
    if not path.exists():
        raise CdsError("there is no such file.")
    return open_hdf5(path, options)
