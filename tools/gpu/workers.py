"""What the measurements are asked to do, and the processes in which they do it.

JAX picks its platform once in a process, and a compiler may crash or hang. So the command itself
starts no backend, and hands all work to processes that it can end.
"""

import contextlib
import dataclasses
import logging
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import tqdm

Report = dict[str, Any]

MOST_WORKERS = 8  # Of each kind.
TINY = {"network.hidden": (8, 8), "batch_size": 8, "cql.proposals": 2}


@dataclasses.dataclass(frozen=True)
class Request:
    """
    Attributes:
        rehearse: Whether all is tiny, and a CPU stands in for the accelerator.
        learners: Those to check and time.
        inputs: The folder that holds the logs and the peers' checkouts, at any depth.
        scratch: A folder for workdirs and traces.
        deadline: When the current measurement is cut off, by `time.time()`.
    """

    rehearse: bool
    learners: tuple[str, ...]
    inputs: Path
    scratch: Path
    deadline: float

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.time(), 0)

    @property
    def rounds(self) -> int:
        return 1 if self.rehearse else 3

    @property
    def turn_seconds(self) -> float:
        return 0 if self.rehearse else 0.25

    def settings(self, real: Mapping[str, Any], tiny: Mapping[str, Any] = {}) -> dict[str, Any]:
        """Changes to a config: `real`, which a rehearsal shrinks."""
        return {**real, **TINY, **tiny} if self.rehearse else dict(real)

    def find(self, name: str) -> Path | None:
        return next(self.inputs.absolute().glob(f"**/{name}"), None)


def failure(error: BaseException) -> Report:
    return {"error": f"{type(error).__name__}: {error}"[:2_000]}


def _start_worker(on_cpu: bool, as_gpu: bool, log: Path) -> None:
    # Several processes share the card, and JAX's default is to take three quarters of its memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if on_cpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    logging.getLogger("absl").setLevel(logging.ERROR)
    warnings.simplefilter("default")
    tqdm.tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed worker leaks.
    if as_gpu:
        from cds_jax.training.schedule import SCHEDULES

        SCHEDULES["cpu"] = SCHEDULES["gpu"]


class Workers:
    """`device` and `cpu` are pools of processes, which start when they are first needed."""

    def __init__(self, rehearse: bool, cores: int, log: Path) -> None:
        count = min(max(cores // 2, 1), MOST_WORKERS)
        context = multiprocessing.get_context("spawn")
        self.device = ProcessPoolExecutor(count, context, _start_worker, (rehearse, rehearse, log))
        self.cpu = ProcessPoolExecutor(count, context, _start_worker, (True, False, log))

    def measure(self, function: Callable[..., Report], request: Request, *more: Any) -> Report:
        """`function(request, *more)` on the accelerator."""
        return outcome(self.device.submit(function, request, *more), request)

    def close(self) -> None:
        """Ends the workers and their own children, which frees the card."""
        for worker in multiprocessing.active_children():
            with contextlib.suppress(psutil.NoSuchProcess):
                for child in psutil.Process(worker.pid).children(recursive=True):
                    child.kill()
            worker.kill()
        for pool in (self.device, self.cpu):
            pool.shutdown(cancel_futures=True)


def outcome(future: Future, request: Request) -> Report:
    """Its report, or the reason why there is none."""
    try:
        return future.result(request.seconds_left)
    except TimeoutError:
        return {"error": "Its time was up. Run this measurement alone, with --parts."}
    except Exception as error:
        return failure(error)
