"""Where a grid's runs execute: on this machine, or as the jobs of a Slurm cluster."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import NamedTuple

from cds_jax.errors import CdsError, choose
from cds_jax.search import slurm
from cds_jax.search.launches import Launch, run_all

# Empties a queue that may grow meanwhile, so many launches at a time, and yields exit statuses.
RunQueue = Callable[[list[Launch], int | None], Generator[tuple[Launch, int], None, None]]


class Executor(NamedTuple):
    """What runs launches, whether they get an accelerator, and how many run at once by default."""

    run: RunQueue
    accelerated: bool
    workers: int | None = None


def has_accelerator() -> bool:
    """Asked of another process, since the first to start JAX keeps a TPU to itself."""
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return False
    program = "import jax; print(jax.default_backend())"
    answer = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    return answer.stdout.split()[-1:] not in (["cpu"], [])


def _local(folder: Path, options: Sequence[str]) -> Executor:
    if options:
        raise CdsError("--slurm sets options of Slurm jobs. Add --executor=slurm, or drop it.")
    accelerated = has_accelerator()
    return Executor(run_all, accelerated, 1 if accelerated else None)


def _slurm(folder: Path, options: Sequence[str]) -> Executor:
    parsed = slurm.parse_options(options)
    run = functools.partial(slurm.run_jobs, slurm.cluster(folder, parsed))
    return Executor(run, slurm.asks_for_gpus(parsed))


EXECUTORS = {"local": _local, "slurm": _slurm}


def choose_executor(name: str, folder: Path, options: Sequence[str] = ()) -> Executor:
    """`folder` gets the jobs' own files, and `options` are sbatch's, each as `NAME=VALUE`."""
    return choose(EXECUTORS, name, "executor")(folder, options)
