"""Where the package's own files are."""

import functools
import subprocess
from pathlib import Path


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
