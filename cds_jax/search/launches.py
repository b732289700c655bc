"""Launchers as child processes, each on cores of its own."""

import contextlib
import dataclasses
import os
import signal
import subprocess
import sys
import time
from collections.abc import Generator, Iterator
from pathlib import Path

from cds_jax.domains.simulation import usable_cores
from cds_jax.installation import checkout


@dataclasses.dataclass(frozen=True)
class Launch:
    """`cds ARGUMENTS`, with all that it prints appended to `log`."""

    arguments: tuple[str, ...]
    log: Path
    on_cpu: bool = False  # Leaves the machine's accelerators alone.

    def start(self) -> subprocess.Popen:
        env = dict(os.environ)
        if self.on_cpu:
            env["JAX_PLATFORMS"] = "cpu"
        if checkout():
            env["PYTHONPATH"] = os.pathsep.join(
                filter(None, [str(checkout()), env.get("PYTHONPATH")])
            )
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            command = [sys.executable, "-m", "cds_jax", *self.arguments]
            return subprocess.Popen(
                command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def last_words(self) -> str:
        text = self.log.read_text(errors="replace").strip()
        _, found, message = text[-2_000:].rpartition("\nerror: ")
        return (
            message
            if found and "Traceback" not in message
            else text.rpartition("\n")[2].removeprefix("error: ")
        )


def _pin(process: subprocess.Popen, slot: int, slots: int) -> None:
    """XLA sizes its thread pools by the cores that it may use."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(process.pid, cores[slot % len(cores) :: slots])


@contextlib.contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Turns SIGTERM into `SystemExit`, so that `finally` blocks can stop what was started."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def run_all(
    queue: list[Launch], workers: int | None = None
) -> Generator[tuple[Launch, int], None, None]:
    """Empties `queue`, which may grow meanwhile, and yields each launch with its exit status.

    However this ends, those that still run get SIGTERM, and time to save.
    """
    slots = min(workers or usable_cores(), len(queue))
    running: dict[int, tuple[Launch, subprocess.Popen]] = {}
    with exiting_on_sigterm():
        try:
            while queue or running:
                for slot in range(slots):
                    if slot not in running and queue:
                        running[slot] = queue[0], queue.pop(0).start()
                        _pin(running[slot][1], slot, slots)
                    elif slot in running and running[slot][1].poll() is not None:
                        launch, process = running.pop(slot)
                        yield launch, process.returncode
                time.sleep(0.05)
        finally:
            for _, process in running.values():
                process.terminate()
            for _, process in running.values():
                process.wait()
