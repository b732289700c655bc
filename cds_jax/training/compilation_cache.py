"""Where JAX keeps compiled programs between runs."""

import contextlib
import uuid
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from cds_jax.storage.paths import local_cache_folder
from cds_jax.training.processes import exchange


def _is_shared(folder: Path) -> bool:
    """Whether every process finds a file that the first one puts in its `folder`."""
    marker = folder / f".probe-{uuid.uuid4().hex}"
    if jax.process_index() == 0:
        with contextlib.suppress(OSError):  # The others then find nothing.
            folder.mkdir(parents=True, exist_ok=True)
            marker.touch()
    found = exchange((folder / exchange(marker.name)[0]).exists())
    with contextlib.suppress(OSError):
        marker.unlink()
    return all(found)


def use_compilation_cache() -> None:
    """Keeps compiled programs in the cache folder, unless JAX has been told a place already.

    Of several processes only the first writes there. With a folder on each host, it alone would
    skip compiling after a restart, and GPU hosts would wait for ever for its share of the
    autotuning. So they use one folder or none.
    """
    folder = jax.config.values["jax_compilation_cache_dir"] or str(
        local_cache_folder() / "compiled"
    )
    if jax.distributed.is_initialized() and "://" not in folder and not _is_shared(Path(folder)):
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
    else:
        jax.config.update("jax_compilation_cache_dir", folder)
