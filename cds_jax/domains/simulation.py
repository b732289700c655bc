"""Steps many Gymnasium environments for each call of a policy."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers(ThreadPoolExecutor):
    """Threads for simulators. MuJoCo releases the GIL, and forking after JAX starts is unsafe."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or min(usable_cores(), 16)
        super().__init__(self.threads)

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """`[function(item) for item in items]`, with one hand-over to each thread."""

        def run(part: Sequence[T]) -> list[R]:
            return [function(item) for item in part]

        if self.threads == 1 or len(items) < 2 * self.threads:
            return run(items)
        size = -(-len(items) // self.threads)
        parts = [items[start : start + size] for start in range(0, len(items), size)]
        return [result for part in self.map(run, parts) for result in part]
