"""Where the package keeps things, and writes that are either whole or absent."""

import contextlib
import functools
import os
import subprocess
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


def checkout() -> Path | None:
    """The folder that holds the package, unless it is installed."""
    root = Path(__file__).parent.parent
    return root if shipped("experiments").parent == root else None


@functools.cache
def commit() -> str:
    """The git commit of a checkout, marked if its code has changed since; otherwise nothing."""
    root = checkout()
    if root is None or not (root / ".git").exists():
        return ""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True).stdout

    try:
        changed = git("status", "--porcelain", "cds_jax", "configs", "experiments")
        return git("rev-parse", "--short", "HEAD").strip() + "+changes" * bool(changed)
    except OSError:
        return ""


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
