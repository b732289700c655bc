"""Launches as Slurm jobs, through submitit. A job that is pre-empted saves and is queued again."""

import dataclasses
import functools
import re
import shutil
import signal
import time
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from cds_jax.errors import CdsError, import_extra
from cds_jax.search.launches import Launch, exiting_on_sigterm

Options = Mapping[str, str | int | bool]

DEFAULT_OPTIONS: Options = {"job_name": "cds", "time": 240, "requeue": True}
MOST_TIMEOUTS = 20  # A run resumes after each, so it may last this many time limits.
POLL_SECONDS = 0.5
# A job is one process, whose output and signals submitit arranges.
_RESERVED = re.compile("array|error|nodes|ntasks.*|open_mode|output|signal|wrap")
# A job in any other state, such as SUSPENDED or CONFIGURING, may still run.
_ENDED = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|REVOKED|TIMEOUT"
)


def _submitit() -> ModuleType:
    return import_extra("submitit", "slurm", "Sending runs to Slurm")


@functools.cache
def _watcher() -> Any:
    """submitit's own takes every state that it does not know for an ending, and stops asking."""

    class Watcher(_submitit().slurm.slurm.SlurmInfoWatcher):  # type: ignore[misc]
        def is_done(self, job_id: str, mode: str = "standard") -> bool:
            return bool(_ENDED.match(self.get_state(job_id, mode).upper()))

    return Watcher(delay_s=60)


def parse_options(texts: Sequence[str]) -> Options:
    """Reads sbatch's long options, each as `NAME=VALUE` or `NAME`."""
    options = dict(DEFAULT_OPTIONS)
    for text in texts:
        found = re.fullmatch(r"(?:--)?([a-z][a-z_-]+)(?:=([^\n\r]+))?", text)
        if not found:
            raise CdsError(f"--slurm has {text!r}. Write NAME=VALUE, as in partition=gpu.")
        name, value = found[1].replace("-", "_"), found[2]
        if _RESERVED.fullmatch(name):
            raise CdsError(f"--slurm cannot set {found[1]}: each run is a job of one process.")
        if name == "time" and not re.fullmatch(r"[1-9]\d*", value or ""):
            raise CdsError(f"--slurm has {text!r}. Give the time in minutes, as in time=240.")
        options[name] = int(value) if name == "time" else value or True
    return options


def asks_for_gpus(options: Options) -> bool:
    return "gpu" in str(options.get("gres")) or any(
        name.startswith("gpus") and value != "0" for name, value in options.items()
    )


def cluster(folder: Path, options: Options) -> Any:
    """submitit's executor for Slurm. `folder` has to be one that the nodes see too."""
    submitit = _submitit()
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise CdsError("Slurm's sbatch and srun are not on the PATH. Run this on a login node.")
    if re.search(r"[%\n\\]", str(folder)):
        raise CdsError(
            f"Slurm reads %, \\ and line ends in {folder} as patterns. Choose another workdir."
        )
    executor = submitit.SlurmExecutor(folder, max_num_timeout=MOST_TIMEOUTS)
    others = {name: value for name, value in options.items() if name != "time"}
    executor.update_parameters(time=options["time"], additional_parameters=others)
    return executor


@dataclasses.dataclass(frozen=True)
class Job:
    """What runs on the node: the launch, as a child that gets time to save before a requeue."""

    launch: Launch

    def __call__(self) -> int:
        warning = signal.Signals[f"SIG{_submitit().JobEnvironment.USR_SIG}"]
        received: set[int] = set()
        handlers: dict[int, Any] = {
            number: signal.signal(number, lambda number, _: received.add(number))
            for number in (signal.SIGTERM, warning)
        }
        # Slurm may signal every process of a job. The child inherits the mask, and so lives on.
        signal.pthread_sigmask(signal.SIG_BLOCK, [warning])
        child = self.launch.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [warning])
        try:
            while child.poll() is None and not received:
                time.sleep(POLL_SECONDS)
        finally:
            child.terminate()
            status = child.wait()
        if status and received:
            # SIGTERM alone may be `scancel`. Slurm follows it with the warning or with SIGKILL.
            while warning not in received:
                time.sleep(POLL_SECONDS)
            handlers[warning](warning, None)  # submitit's, which requeues and exits.
        return status

    def checkpoint(self) -> Any:
        """What submitit queues next. It is the same launch, since `train` resumes by itself."""
        return _submitit().helpers.DelayedSubmission(self)


def _status(launch: Launch, job: Any) -> int:
    try:
        return job.result()
    except _submitit().core.utils.UncompletedJobError:
        launch.log.parent.mkdir(parents=True, exist_ok=True)
        with launch.log.open("a") as log:
            log.write(f"\nerror: Job {job.job_id} ended as {job.state}. See {job.paths.stderr}\n")
        return 1


def run_jobs(
    executor: Any, queue: list[Launch], workers: int | None = None
) -> Generator[tuple[Launch, int], None, None]:
    """`run_all` through one of submitit's executors. It cancels the jobs that it leaves."""
    jobs: dict[Launch, Any] = {}
    with exiting_on_sigterm():
        try:
            while queue or jobs:
                while queue and (workers is None or len(jobs) < workers):
                    launch = queue.pop(0)
                    try:
                        jobs[launch] = executor.submit(Job(launch))
                    except _submitit().core.utils.FailedJobError as error:
                        raise CdsError(f"Slurm refused a job: {str(error).strip()}") from error
                    if isinstance(jobs[launch], _submitit().SlurmJob):
                        jobs[launch].watcher = _watcher()
                for launch in [launch for launch, job in jobs.items() if job.done()]:
                    yield launch, _status(launch, jobs.pop(launch))
                time.sleep(POLL_SECONDS)
        finally:
            for job in jobs.values():
                job.cancel(check=False)
