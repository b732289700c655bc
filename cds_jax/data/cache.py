"""Generated datasets. A file is written whole or not at all, so collection can resume."""

import functools
import hashlib
import json
import time
import zipfile
from collections.abc import Callable, Mapping

import numpy as np

from cds_jax.data.dataset import ROW_FIELDS, Dataset, concatenate
from cds_jax.data.kinds import KIND_FIELDS
from cds_jax.errors import CdsError, refuse_newer_format
from cds_jax.storage.lease import POLL_SECONDS, Lease
from cds_jax.storage.paths import AnyPath, cache_folder, reading, write_text, writing
from cds_jax.terminal import progress_bar

FORMAT_VERSION = 1


def recipe_folder(name: str, recipe: Mapping[str, object]) -> AnyPath:
    """The cache folder for data that `recipe`, a JSON object, determines."""
    text = json.dumps(recipe, sort_keys=True)
    folder = (
        cache_folder() / "datasets" / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:10]}"
    )
    if not (folder / "recipe.json").exists():
        write_text(folder / "recipe.json", text + "\n")
    return folder


def write_arrays(path: AnyPath, arrays: Mapping[str, np.ndarray]) -> None:
    # `savez` takes `allow_pickle` only from NumPy 2.2 on. Before, it stores it as an array.
    if pickled := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise ValueError(f"Only arrays of numbers can be cached, and not {pickled}.")
    with writing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **{"format_version": np.array(FORMAT_VERSION), **arrays})  # type: ignore[arg-type]


def read_arrays(path: AnyPath) -> dict[str, np.ndarray]:
    with reading(path) as local:
        try:
            with local.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            version = int(arrays.pop("format_version"))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise CdsError(
                f"The cached file {path} is damaged ({error}). "
                "Delete it, and it will be made again."
            ) from error
    arrays.pop("allow_pickle", None)  # Files written under NumPy 2.0 may hold this stray flag.
    refuse_newer_format(path, version, FORMAT_VERSION)
    return arrays


def write_dataset(path: AnyPath, dataset: Dataset) -> None:
    columns = {name: getattr(dataset, name) for name in (*ROW_FIELDS, "episode_ends")}
    if kinds := {name: value for name in KIND_FIELDS if (value := getattr(dataset, name))}:
        columns["kinds"] = np.array(json.dumps(kinds))
    write_arrays(path, {name: column for name, column in columns.items() if column is not None})


def read_dataset(path: AnyPath) -> Dataset:
    columns: dict = {"rewards": None, **read_arrays(path)}
    for name, value in json.loads(str(columns.pop("kinds", "{}"))).items():
        if isinstance(value, dict):  # JSON has turned its keys into text, and tuples into lists.
            columns[name] = {
                int(i): tuple(x) if isinstance(x, list) else x for i, x in value.items()
            }
        else:
            columns[name] = tuple(value)
    return Dataset(**columns, source=str(path))


def _try_job(path: AnyPath, job: Callable[[], None], lease: Lease) -> bool:
    """Makes the file unless another process is at it, and says whether it is there."""
    if path.exists():
        return True
    if not lease.try_acquire():
        return False
    try:
        if not path.exists():
            job()
    finally:
        lease.release()
    return True


def make_missing(jobs: Mapping[AnyPath, Callable[[], None]], title: str | None = None) -> None:
    """Runs the jobs whose files are missing. Other processes that do so take a share of them."""
    with progress_bar(title, len(jobs), "part", delay=2, disable=not title) as bar:
        left = {path: Lease(path.with_suffix(".lock")) for path in jobs}
        while left:
            for path, lease in list(left.items()):
                if _try_job(path, jobs[path], lease):
                    del left[path]
                    bar.update()
            if left:
                time.sleep(POLL_SECONDS)


def cached_shards(shards: Mapping[AnyPath, Callable[[], Dataset]], title: str | None) -> Dataset:
    """Joins these files, first making those that no process has yet."""

    def write(path: AnyPath) -> None:
        write_dataset(path, shards[path]())

    make_missing({path: functools.partial(write, path) for path in shards}, title)
    return concatenate([read_dataset(path) for path in shards])


def cached(path: AnyPath, make: Callable[[], Dataset]) -> Dataset:
    return cached_shards({path: make}, None)
