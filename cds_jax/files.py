"""Where the package keeps things, and writes that are either whole or absent."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    """The home of generated datasets and compiled programs. `CDS_JAX_CACHE` moves it."""
    folder = os.environ.get("CDS_JAX_CACHE") or platformdirs.user_cache_dir("cds-jax")
    return Path(folder).expanduser().absolute()


def shipped(name: str) -> Path:
    """The `configs` or `experiments` folder: in the package if installed, else beside it."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which replaces `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
