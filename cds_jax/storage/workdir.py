"""A run's folder and its JSON files."""

import json
from typing import Any

from cds_jax.errors import CdsError
from cds_jax.storage.paths import AnyPath, PathLike, as_path, write_text


def as_workdir(workdir: PathLike) -> AnyPath:
    return as_path(workdir)


def write_json(path: AnyPath, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_summary(workdir: AnyPath) -> dict[str, Any] | None:
    """A run has one once it is finished."""
    path = workdir / "summary.json"
    if not path.exists():
        return None
    stored = path.read_bytes()
    try:
        summary = json.loads(stored)
        own = [{"episodes": x["episodes"], **x} for x in summary["tasks"].values()]
        numbers = [summary["step"], *(value for scores in own for value in scores.values())]
        if not all(isinstance(number, int | float | None) for number in numbers):
            raise TypeError("a score is no number")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise CdsError(f"{path} is damaged ({cause}). Training again rewrites it.") from error
    return summary
