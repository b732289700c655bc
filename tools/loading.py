"""Measures how the time and memory of `load_dataset` grow with the size of a file.

python -m tools.loading [--rows=100000] [--repeats=5] [--formats=hdf5,npz]
"""

import concurrent.futures
import dataclasses
import functools
import json
import multiprocessing
import pathlib
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from absl import flags

from cds_jax import cli
from cds_jax.data.dataset import ROW_FIELDS
from cds_jax.data.readers import load_dataset
from cds_jax.errors import choose, import_extra

T = TypeVar("T")
Arrays = Mapping[str, Any]

GROWTH = 10
OBSERVATION_SIZE, ACTION_SIZE, EPISODE_LENGTH = 17, 6, 1000  # As in D4RL's Walker2d.
FILE_ROWS = 100_000  # Of each file, where a format or a list has several.


@dataclasses.dataclass(frozen=True)
class Measurement:
    """One load.

    Attributes:
        seconds: By the wall clock, on the CPU, and on the CPU outside the kernel. The kernel's
            share is mostly the cost of fresh memory, which varies widely in a virtual machine.
        peak_bytes: How far the process's highest resident memory rose.
        dataset_bytes: The size of the arrays that were returned.
    """

    seconds: dict[str, float]
    peak_bytes: int
    dataset_bytes: int


def _write_hdf5(path: pathlib.Path, arrays: Arrays) -> None:
    with h5py.File(path, "w") as file:
        file.update(arrays)


def _write_hdf5_with_next(path: pathlib.Path, arrays: Arrays) -> None:
    observations = arrays["observations"]
    following = np.roll(observations, -1, axis=0)
    following[arrays["timeouts"]] = observations[arrays["timeouts"]]
    _write_hdf5(path, {**arrays, "next_observations": following})


def _write_npz(path: pathlib.Path, arrays: Arrays) -> None:
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def _write_parquet(path: pathlib.Path, arrays: Arrays) -> None:
    columns = {
        name: pa.FixedSizeListArray.from_arrays(a.ravel(), a.shape[1]) if a.ndim > 1 else a
        for name, a in arrays.items()
    }
    pq.write_table(pa.table(columns), path, use_dictionary=False)


def _wide_table(arrays: Arrays) -> pa.Table:
    """One column for each number: 30 in all, with the episode, the step and two unused ones."""
    rows, columns = np.arange(len(arrays["actions"])), dict[str, np.ndarray]()
    for name, a in arrays.items():
        columns |= {f"{name}_{i}": x for i, x in enumerate(a.T)} if a.ndim > 1 else {name: a}
    columns |= {"episode": rows // EPISODE_LENGTH, "step": rows % EPISODE_LENGTH}
    return pa.table(columns | {"x": arrays["rewards"], "y": arrays["rewards"]})


def _pieces(arrays: Arrays, rows: int) -> Iterator[Arrays]:
    for top in range(0, len(arrays["actions"]), rows):
        yield {name: array[top : top + rows] for name, array in arrays.items()}


def _episode_stops(arrays: Arrays) -> np.ndarray:
    return np.append(np.flatnonzero(arrays["timeouts"][:-1]) + 1, len(arrays["timeouts"]))


def _write_files(path: pathlib.Path, arrays: Arrays) -> None:
    for index, piece in enumerate(_pieces(arrays, FILE_ROWS)):
        _write_npz(path.with_name(f"{path.name}_{index}"), piece)


def _write_imitation(path: pathlib.Path, arrays: Arrays) -> None:
    observations, stops = arrays["observations"], _episode_stops(arrays)
    trajectories = {
        "obs": np.insert(observations, stops, observations[stops - 1], axis=0),
        "acts": arrays["actions"],
        "rews": arrays["rewards"],
        "indices": stops[:-1],
        "terminal": np.ones(len(stops), bool),
    }
    _write_npz(path, trajectories)


def _write_zarr(path: pathlib.Path, arrays: Arrays) -> None:
    root = import_extra("zarr", "zarr", "Writing zarr").open_group(path, mode="w", zarr_format=2)
    named = {f"data/{name}": arrays[name] for name in ("observations", "actions", "rewards")}
    for name, array in {**named, "meta/episode_ends": _episode_stops(arrays)}.items():
        chunks = (10 * EPISODE_LENGTH, *array.shape[1:])
        root.create_array(name, shape=array.shape, dtype=array.dtype, chunks=chunks)[:] = array


def _write_lerobot(version: int, path: pathlib.Path, arrays: Arrays) -> None:
    """Version 2 has a file for each episode, and version 3 many episodes in a file."""
    rows = np.arange(len(arrays["actions"]))
    frames = {
        "observation.state": arrays["observations"],
        "actions": arrays["actions"],
        "next.reward": arrays["rewards"],
        "episode_index": rows // EPISODE_LENGTH,
        "frame_index": rows % EPISODE_LENGTH,
    }
    for folder in ("data", "meta"):
        (path / folder).mkdir(parents=True)
    for index, piece in enumerate(_pieces(frames, EPISODE_LENGTH if version == 2 else FILE_ROWS)):
        _write_parquet(path / f"data/{index}.parquet", piece)
    info = {
        "codebase_version": f"v{version}.0",
        "total_frames": len(rows),
        "features": {
            name: {"dtype": str(array.dtype), "shape": array.shape[1:] or [1]}
            for name, array in frames.items()
        },
    }
    (path / "meta/info.json").write_text(json.dumps(info))


WRITERS: dict[str, Callable[[pathlib.Path, Arrays], None]] = {
    "hdf5": _write_hdf5,
    "hdf5_next": _write_hdf5_with_next,
    "npz": _write_npz,
    "parquet": _write_parquet,
    "wide_parquet": lambda path, arrays: pq.write_table(_wide_table(arrays), path),
    "csv": lambda path, arrays: pyarrow.csv.write_csv(_wide_table(arrays), path),
    "lerobot_v2": functools.partial(_write_lerobot, 2),
    "lerobot_v3": functools.partial(_write_lerobot, 3),
    "zarr": _write_zarr,
    "imitation": _write_imitation,
    "files": _write_files,
}


def _write(path: pathlib.Path, file_format: str, rows: int) -> None:
    rng = np.random.default_rng(0)
    arrays = {
        "observations": rng.random((rows, OBSERVATION_SIZE), np.float32),
        "actions": rng.random((rows, ACTION_SIZE), np.float32),
        "rewards": rng.random(rows, np.float32),
        "terminals": np.zeros(rows, bool),
        "timeouts": np.arange(1, rows + 1) % EPISODE_LENGTH == 0,
    }
    WRITERS[file_format](path, arrays)


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _clocks() -> dict[str, float]:
    user = resource.getrusage(resource.RUSAGE_SELF).ru_utime
    return {"wall": time.perf_counter(), "CPU": time.process_time(), "user": user}


def _load(path: pathlib.Path) -> Measurement:
    peak, start = _peak_bytes(), _clocks()
    dataset = load_dataset(f"{path}*")  # The pattern also finds the pieces of "files".
    return Measurement(
        seconds={clock: now - start[clock] for clock, now in _clocks().items()},
        peak_bytes=_peak_bytes() - peak,
        dataset_bytes=sum(getattr(dataset, name).nbytes for name in ROW_FIELDS),
    )


def _in_fresh_process(function: Callable[..., T], *arguments: object) -> T:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def measure(file_format: str, rows: int, repeats: int) -> Measurement:
    """The fastest of several loads of one file, each in a process of its own."""
    choose(WRITERS, file_format, "format")
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "log"
        _in_fresh_process(_write, path, file_format, rows)
        loads = [_in_fresh_process(_load, path) for _ in range(repeats)]
    return min(loads, key=lambda load: load.seconds["CPU"])


def main(argv: Sequence[str]) -> None:
    rows, repeats = flags.FLAGS.rows, flags.FLAGS.repeats
    print(f"{rows:,} -> {GROWTH * rows:,} rows")
    seconds = {}
    for file_format in flags.FLAGS.formats:
        small, large = (measure(file_format, size, repeats) for size in (rows, GROWTH * rows))
        times = [
            f"{clock} {short:.2f} -> {long:.2f} s ({long / max(short, 1e-6):.1f}x)"
            for (clock, short), long in zip(
                small.seconds.items(), large.seconds.values(), strict=True
            )
        ]
        seconds[file_format] = large.seconds
        share = large.peak_bytes / large.dataset_bytes
        peak = f"peak {large.peak_bytes / 1e9:.2f} GB ({share:.2f}x the arrays)"
        print(f"{file_format:<12}", ", ".join([*times, peak]), flush=True)
    if {"csv", "wide_parquet"} <= seconds.keys():
        for clock in ("wall", "CPU"):
            ratio = seconds["csv"][clock] / seconds["wide_parquet"][clock]
            print(f"The larger CSV file takes {ratio:.1f} times the {clock} time of Parquet.")


if __name__ == "__main__":
    flags.DEFINE_integer("rows", 100_000, "Rows of the smaller file.", lower_bound=100_000)
    flags.DEFINE_integer("repeats", 5, "Loads of each file.", lower_bound=1)
    flags.DEFINE_list("formats", list(WRITERS), "Formats to measure.")
    cli.run(main)
