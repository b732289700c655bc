"""Keeps an accelerator at work while the calling thread logs, saves and evaluates."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")


@contextlib.contextmanager
def running_ahead(items: Iterator[T], is_large: Callable[[T], bool]) -> Iterator[Iterator[T]]:
    """The same items, made on another thread. It waits while two large ones are unfinished."""
    made: queue.SimpleQueue[T | None] = queue.SimpleQueue()
    room, done = threading.Semaphore(), threading.Event()
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]

    @jax.default_matmul_precision(precision)  # Each thread has its own.
    def make() -> None:
        for item in items:
            made.put(item)
            if is_large(item):
                room.acquire()
            if done.is_set():
                return

    def take() -> Iterator[T]:
        while (item := made.get()) is not None:
            yield item
            if is_large(item):
                room.release()
        making.result()

    with ThreadPoolExecutor(1) as thread:
        making = thread.submit(make)
        making.add_done_callback(lambda _: made.put(None))
        try:
            yield take()
        finally:
            done.set()
            room.release()
