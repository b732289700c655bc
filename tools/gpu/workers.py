"""What the measurements are asked to do, and the processes in which they do it.

JAX picks its platform once in a process, and a compiler may crash or hang. So the command itself
starts no backend, and hands all work to processes that it can end.

Compiling takes most of the time, so the jobs of a stage do that side by side. Each holds a shared
lock meanwhile, and takes it for itself alone to time something.
"""

import contextlib
import dataclasses
import fcntl
import functools
import logging
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import IO, Any

import psutil
import tqdm

Report = dict[str, Any]

MOST_WORKERS = 8  # In each pool.
_lock: IO[str]  # A worker's own.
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


def _holding_the_lock(function: Callable[..., Report], *arguments: Any) -> Report:
    fcntl.flock(_lock, fcntl.LOCK_SH)
    try:
        return function(*arguments)
    finally:
        fcntl.flock(_lock, fcntl.LOCK_UN)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Waits until every other job has ended or is waiting too, and keeps them waiting."""
    asked = time.time()
    fcntl.flock(_lock, fcntl.LOCK_UN)
    fcntl.flock(_lock, fcntl.LOCK_EX)
    started = time.time()
    try:
        yield
    finally:
        print(f"Waited {started - asked:.0f} s, and was alone for {time.time() - started:.0f} s.")
        sys.stdout.flush()
        fcntl.flock(_lock, fcntl.LOCK_SH)


def _start_worker(on_cpu: bool, as_gpu: bool, log: Path) -> None:
    global _lock
    _lock = log.open()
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


class Pool(ProcessPoolExecutor):
    def __init__(self, count: int, on_cpu: bool, as_gpu: bool, log: Path) -> None:
        context = multiprocessing.get_context("spawn")
        super().__init__(count, context, _start_worker, (on_cpu, as_gpu, log))

    def start(self, function: Callable[..., Report], *arguments: Any) -> Future:
        return self.submit(_holding_the_lock, function, *arguments)


class Workers:
    """`device` and `cpu` are pools of processes, which start when they are first needed."""

    def __init__(self, rehearse: bool, cores: int, log: Path) -> None:
        count = min(max(cores // 2, 1), MOST_WORKERS)
        self.device, self.cpu = Pool(count, rehearse, rehearse, log), Pool(count, True, False, log)
        # A job that waits to be alone must not hold up a queue, and a crash ends its whole pool.
        self._new_pool = functools.partial(Pool, 1, rehearse, rehearse, log)
        self._pools = [self.device, self.cpu]

    def measure(self, function: Callable[..., Report], request: Request, *more: Any) -> Report:
        """`function(request, *more)` on the accelerator, in a process of its own."""
        self._pools.append(pool := self._new_pool())
        return outcome(pool.start(function, request, *more), request)

    def close(self) -> None:
        """Ends the workers and their own children, which frees the card."""
        for worker in multiprocessing.active_children():
            with contextlib.suppress(psutil.NoSuchProcess):
                for child in psutil.Process(worker.pid).children(recursive=True):
                    child.kill()
            worker.kill()
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)


def outcome(future: Future, request: Request) -> Report:
    """Its report, or the reason why there is none."""
    try:
        return future.result(request.seconds_left)
    except TimeoutError:
        return {"error": "Its time was up. Run this measurement alone, with --parts."}
    except Exception as error:
        return failure(error)
