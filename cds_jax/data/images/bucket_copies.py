"""Copies on disk of a bucket's shards.

A batch takes single frames from all over the data, and a request for each would be far too slow.
So a host copies the shards that it trains on, and of the others only the ends, for their indexes.
"""

from collections.abc import Generator
from pathlib import Path

from cds_jax.data.cache import make_missing
from cds_jax.errors import CdsError
from cds_jax.storage.buckets import BucketPath
from cds_jax.storage.paths import local_cache_folder, scratch_folder, writing

HEAD_BYTES = 2**16  # ArrayRecord's first block, which has its signature.
TAIL_BYTES = 2**19


def ends_of(path: BucketPath) -> Generator[Path, None, None]:
    """A sparse file with the shard's head and ever more of its tail, and at last all of it."""
    size, tail = path.stat().st_size, TAIL_BYTES
    with scratch_folder() as folder:
        file = folder / path.name
        while HEAD_BYTES + tail < size:
            with file.open("wb") as sparse:
                sparse.write(path.read_bytes(0, HEAD_BYTES))
                sparse.seek(size - tail)
                sparse.write(path.read_bytes(size - tail, size))
            yield file
            tail *= 8
        path.download(file)
        yield file


def copy_path(path: BucketPath, digest: str) -> Path:
    """Named by the shard's digest, so a shard that is replaced gets a new copy."""
    return local_cache_folder() / "shards" / f"{digest}{path.suffix}"


def local_copy(path: BucketPath, digest: str) -> Path:
    """Downloads the shard, unless another thread, process or run has."""
    copy = copy_path(path, digest)

    def download() -> None:
        with writing(copy) as scratch:
            path.download(scratch)

    try:
        make_missing({copy: download})
    except OSError as error:
        raise CdsError(
            f"Could not copy {path} to {copy.parent}: {error} "
            "CDS_JAX_LOCAL_CACHE chooses another folder."
        ) from error
    return copy
