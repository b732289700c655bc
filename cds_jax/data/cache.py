"""Generated datasets on disk. A file is written whole or not at all, so collection can resume."""

import contextlib
import functools
import hashlib
import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path

import filelock
import numpy as np

from cds_jax.data.dataset import ROW_FIELDS, Dataset, concatenate
from cds_jax.errors import CdsError, refuse_newer_format
from cds_jax.files import cache_folder, writing
from cds_jax.progress import progress_bar

FORMAT_VERSION = 1


def recipe_folder(name: str, recipe: Mapping[str, object]) -> Path:
    """The cache folder for data that `recipe`, a JSON object, determines."""
    text = json.dumps(recipe, sort_keys=True)
    folder = (
        cache_folder() / "datasets" / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:10]}"
    )
    if not (folder / "recipe.json").exists():
        with writing(folder / "recipe.json") as scratch:
            scratch.write_text(text + "\n")
    return folder


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    # `savez` takes `allow_pickle` only from NumPy 2.2 on. Before, it stores it as an array.
    if pickled := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise ValueError(f"Only arrays of numbers can be cached, and not {pickled}.")
    with writing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **{"format_version": np.array(FORMAT_VERSION), **arrays})  # type: ignore[arg-type]


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        version = int(arrays.pop("format_version"))
        arrays.pop("allow_pickle", None)  # Files written under NumPy 2.0 may hold this stray flag.
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise CdsError(
            f"The cached file {path} is damaged ({error}). Delete it, and it will be made again."
        ) from error
    refuse_newer_format(path, version, FORMAT_VERSION)
    return arrays


def write_dataset(path: Path, dataset: Dataset) -> None:
    columns = {name: getattr(dataset, name) for name in (*ROW_FIELDS, "episode_ends")}
    write_arrays(path, {name: column for name, column in columns.items() if column is not None})


def read_dataset(path: Path) -> Dataset:
    columns: dict = {"rewards": None, **read_arrays(path)}
    return Dataset(**columns, source=str(path))


def share_out(jobs: Mapping[Path, Callable[[], None]], title: str | None = None) -> None:
    """Runs the jobs whose files are missing. Other processes that do so take a share of them."""
    with progress_bar(title, len(jobs), "part", delay=2, disable=not title) as bar:
        left = dict(jobs)
        for patience in (0, -1):  # First those that no one else has begun, then wait for the rest.
            for path in list(left):
                with contextlib.suppress(filelock.Timeout):
                    if not path.exists():
                        path.parent.mkdir(parents=True, exist_ok=True)
                        with filelock.FileLock(path.with_suffix(".lock"), patience):
                            if not path.exists():
                                left[path]()
                    del left[path]
                    bar.update()


def cached_shards(shards: Mapping[Path, Callable[[], Dataset]], title: str | None) -> Dataset:
    """Joins these files, first making those that no process has yet."""

    def write(path: Path) -> None:
        write_dataset(path, shards[path]())

    share_out({path: functools.partial(write, path) for path in shards}, title)
    return concatenate([read_dataset(path) for path in shards])


def cached(path: Path, make: Callable[[], Dataset]) -> Dataset:
    return cached_shards({path: make}, None)
