"""Paths on disk or in a bucket, and writes that are either whole or absent."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs

from cds_jax.errors import CdsError
from cds_jax.storage.buckets import BucketPath

PathLike = str | os.PathLike[str]
AnyPath = Path | BucketPath


def as_path(path: PathLike) -> AnyPath:
    """An absolute path on disk, or one in a bucket."""
    text = os.fspath(path)
    if text.startswith("gs:/"):  # `pathlib` drops the second slash.
        return BucketPath.parse(text)
    if "://" in text:
        raise CdsError(
            f"{text} is a URL, and only those that start with gs:// are supported. "
            "Mount that storage and give its path."
        )
    return Path(text).expanduser().absolute()


def cache_folder() -> AnyPath:
    """The home of generated datasets. `CDS_JAX_CACHE` moves it."""
    return as_path(os.environ.get("CDS_JAX_CACHE") or platformdirs.user_cache_dir("cds-jax"))


def local_cache_folder() -> Path:
    """The home of what has to be on disk: compiled programs, and copies of a bucket's shards."""
    chosen = os.environ.get("CDS_JAX_LOCAL_CACHE")
    folder = as_path(chosen) if chosen else cache_folder()
    if isinstance(folder, Path):
        return folder
    if chosen:
        raise CdsError(f"CDS_JAX_LOCAL_CACHE is {chosen}, but must be a folder on disk.")
    return Path(platformdirs.user_cache_dir("cds-jax"))


def log_folder(folder: AnyPath) -> Path:
    """`folder`, or for a bucket one on disk, since logs are appended to."""
    if isinstance(folder, Path):
        return folder
    return local_cache_folder().joinpath("buckets", folder.bucket, *folder.key.parts[1:])


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="cds-jax-") as folder:
        yield Path(folder)


@contextlib.contextmanager
def writing(path: AnyPath) -> Iterator[Path]:
    """Yields a scratch path on disk, which replaces `path` only if the block finishes."""
    if isinstance(path, BucketPath):
        with scratch_folder() as folder:
            yield folder / path.name
            path.upload(folder / path.name)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: AnyPath, text: str) -> None:
    with writing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


@contextlib.contextmanager
def writing_folder(
    folder: AnyPath, last: str = "", confirm: Callable[[], None] = lambda: None
) -> Iterator[Path]:
    """Yields `folder`, or for a bucket a stand-in on disk that is uploaded after the block.

    Args:
        last: The name of the file to upload after all others.
        confirm: Called before each upload, and raises to forbid it.
    """
    if isinstance(folder, Path):
        yield folder
        return
    with scratch_folder() as scratch:
        local = scratch / folder.name
        yield local
        names = [path.relative_to(local).as_posix() for path in local.rglob("*") if path.is_file()]
        for name in sorted(names, key=lambda name: name == last):
            confirm()
            (folder / name).upload(local / name)


@contextlib.contextmanager
def reading(path: AnyPath) -> Iterator[Path]:
    """Yields a file's path, or for a bucket that of a passing copy on disk."""
    if isinstance(path, Path):
        yield path
        return
    with scratch_folder() as scratch:
        path.download(scratch / path.name)
        yield scratch / path.name


@contextlib.contextmanager
def reading_folder(folder: AnyPath) -> Iterator[Path]:
    """Like `reading`, for all the files in a folder."""
    if isinstance(folder, Path):
        yield folder
        return
    with scratch_folder() as scratch:
        for path in folder.objects():
            if ".." not in (name := path.relative_to(folder)).parts:  # Keys may hold anything.
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                path.download(scratch / name)
        yield scratch
