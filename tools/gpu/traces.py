"""Reads from a profiler's trace how many kernels ran, and for how long the device was busy."""

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from tools.gpu.workers import Report


class Kernel(NamedTuple):
    start: float  # In seconds, like `end`.
    end: float
    name: str


def start_trace(folder: Path) -> None:
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    jax.profiler.start_trace(folder, profiler_options=options)


def _kernels(trace: jax.profiler.ProfileData) -> Iterator[Kernel]:
    """The events on a GPU's streams but for copies from and to the host, or a CPU's operations."""
    gpus = [plane for plane in trace.planes if plane.name.startswith("/device:GPU")]
    for plane in gpus[:1] or trace.planes:
        for line in plane.lines:
            for event in line.events if line.name.startswith("Stream") or not gpus else ():
                if event.name.startswith(("MemcpyH2D", "MemcpyD2H", "while", "call")):
                    continue
                if gpus or "hlo_op" in dict(event.stats):
                    yield Kernel(event.start_ns / 1e9, event.end_ns / 1e9, event.name)


def busy_seconds(kernels: list[Kernel]) -> float:
    """The time in which at least one ran."""
    total, reached = 0.0, float("-inf")
    for start, end, _ in sorted(kernels):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def stop_trace(folder: Path, updates: int) -> Report:
    jax.profiler.stop_trace()
    (path,) = folder.rglob("*.xplane.pb")
    kernels = list(_kernels(jax.profiler.ProfileData.from_file(str(path))))
    if not kernels:
        return {"error": "The profiler recorded no kernel. On a GPU it needs NVIDIA's CUPTI."}
    seconds: dict[str, float] = collections.defaultdict(float)
    for start, end, name in kernels:
        seconds[name[:80]] += (end - start) / updates
    return {
        "kernels_per_update": len(kernels) / updates,
        "busy_seconds_per_update": busy_seconds(kernels) / updates,
        "longest_kernels": dict(sorted(seconds.items(), key=lambda item: -item[1])[:10]),
    }
