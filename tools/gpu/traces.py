"""What a GPU is doing: the kernels in a profiler's trace, and the driver's count of busy time."""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from tools.gpu.workers import Report


def start_trace(folder: Path) -> None:
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    jax.profiler.start_trace(folder, profiler_options=options)


def _kernels(trace: jax.profiler.ProfileData) -> Iterator[str]:
    """The events on a GPU's streams but for copies from and to the host, or a CPU's operations."""
    gpus = [plane for plane in trace.planes if plane.name.startswith("/device:GPU")]
    for plane in gpus[:1] or trace.planes:
        for line in plane.lines:
            for event in line.events if line.name.startswith("Stream") or not gpus else ():
                if event.name.startswith(("MemcpyH2D", "MemcpyD2H", "while", "call")):
                    continue
                if gpus or "hlo_op" in dict(event.stats):
                    yield event.name


def stop_trace(folder: Path, updates: int) -> Report:
    """Only the count, since tracing changes how XLA launches kernels."""
    jax.profiler.stop_trace()
    (path,) = folder.rglob("*.xplane.pb")
    if kernels := len(list(_kernels(jax.profiler.ProfileData.from_file(str(path))))):
        return {"kernels_per_update": kernels / updates}
    return {"error": "The profiler recorded no kernel. On a GPU it needs NVIDIA's CUPTI."}


@contextlib.contextmanager
def watching_the_driver(report: Report) -> Iterator[None]:
    """Adds the share of the time in which no kernel ran, as `nvidia-smi` gives it."""
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]
    query = "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=100"
    command = ["nvidia-smi", f"--id={first}", *query]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        try:
            yield
        finally:
            watcher.terminate()
        percents = [int(x) for x in watcher.communicate()[0].splitlines() if x.isdecimal()]
    if percents:
        report |= {"idle_share": 1 - float(np.mean(percents)) / 100, "samples": len(percents)}
    else:
        report["error"] = "nvidia-smi did not say how busy the GPU was."
