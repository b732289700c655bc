"""A run's folder and its JSON files."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from cds_jax.errors import CdsError
from cds_jax.storage.migrations import upgrade_estimate
from cds_jax.storage.paths import AnyPath, write_text


def write_json(path: AnyPath, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


@contextlib.contextmanager
def reading_json(path: AnyPath, advice: str) -> Iterator[Any]:
    """Yields a file's content. If the block does not find what it expects, the file is damaged."""
    stored = path.read_bytes()
    try:
        yield json.loads(stored)
    except CdsError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise CdsError(f"{path} is damaged ({type(error).__name__}: {error}). {advice}") from error


def read_summary(workdir: AnyPath) -> dict[str, Any] | None:
    """A run has one once it is finished."""
    if not (path := workdir / "summary.json").exists():
        return None
    with reading_json(path, "Training again rewrites it.") as summary:
        own = [{"episodes": x["episodes"], **x} for x in summary["tasks"].values()]
        numbers = [summary["step"], *(value for scores in own for value in scores.values())]
        if not all(isinstance(number, int | float | None) for number in numbers):
            raise TypeError("a score is no number")
        if found := summary.get("estimate"):
            for task, stored in found["tasks"].items():
                found["tasks"][task] = upgrade_estimate(stored)
    return summary
