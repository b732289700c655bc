"""The training loop: compiled blocks of updates, with logs, scores and checkpoints between them."""

import collections
import contextlib
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.errors import Stopped
from cds_jax.storage.checkpoints import last_step
from cds_jax.storage.paths import writing_folder
from cds_jax.storage.trees import stack
from cds_jax.terminal import progress_bar
from cds_jax.training.devices import Devices
from cds_jax.training.feeds import Feed
from cds_jax.training.processes import exchange
from cds_jax.training.run import Run
from cds_jax.training.schedule import schedule_for
from cds_jax.training.signals import StopRequest
from cds_jax.training.step import TrainState

BLOCK_SECONDS = 1.0  # Long enough to hide the host, short enough to answer a signal.
PROFILED_STEPS = 10


class Block(NamedTuple):
    """Updates that the devices have made. `sums` has each run's metrics."""

    steps: int
    seconds: float
    sums: list[tuple[Run, Any]]


class Loop:
    """Trains one seed for each of `runs`, all in one program, from their NumPy `states`."""

    def __init__(
        self,
        config: ConfigDict,
        feed: Feed,
        devices: Devices,
        runs: Sequence[Run],
        states: Sequence[TrainState],
    ) -> None:
        self._config, self._feed, self._devices, self._runs = config, feed, devices, runs
        self._state, self._step = devices.put(stack(states)), int(states[0].step)
        self._end = max(last_step(config), self._step)
        self._block, self._stop = 1, StopRequest()
        # Made during an evaluation. `_state` is after them, and `_step` before.
        self._ahead: collections.deque[Block] = collections.deque()
        # The first block is one step, and compiles.
        self._profiled_step = self._step + 1 if config.log.profile else None

    def run(self) -> None:
        config = self._config
        bar = progress_bar(
            "Training", self._end, "step", initial=self._step, disable=not self._devices.leads
        )
        with bar, self._stop:
            if self._step == self._end:
                self._save(evaluate=True)
            while self._step < self._end:
                block = self._ahead.popleft() if self._ahead else self._run_block(self._step)
                self._step += block.steps
                bar.update(block.steps)
                for run, sums in block.sums:
                    run.refuse_non_finite(sums, self._step)
                    run.accumulate(sums, block.steps, block.seconds)
                if self._due(self._step, config.log.every):
                    for run in self._runs:
                        run.log_means(self._step)
                if self._due(self._step, config.eval.every, config.checkpoint.every):
                    self._save(evaluate=self._due(self._step, config.eval.every))
                if not self._ahead:
                    self._stop_if_asked()
            self._stop_if_asked()

    def _due(self, step: int, *periods: int) -> bool:
        return step == self._end or any(every > 0 and step % every == 0 for every in periods)

    def _by_run(self, tree: Any) -> list[tuple[Run, Any]]:
        """Each seed's part as NumPy copies, since the next block reuses the buffers."""
        tree = jax.tree.map(np.array, jax.device_get(tree))
        if len(self._runs) == 1:
            return [(self._runs[0], tree)]
        return [(run, jax.tree.map(lambda x, i=i: x[i], tree)) for i, run in enumerate(self._runs)]

    def _run_block(self, step: int) -> Block:
        """Trains from `step`, up to the next event or for about `BLOCK_SECONDS`."""
        config = self._config
        periods = config.log.every, config.eval.every, config.checkpoint.every
        room = min(self._end - step, *(every - step % every for every in periods if every))
        profiling = step == self._profiled_step
        count, started = (
            min(PROFILED_STEPS if profiling else self._block, room),
            time.perf_counter(),
        )
        with contextlib.ExitStack() as profiler:
            if profiling and self._devices.leads:
                folder = profiler.enter_context(writing_folder(self._runs[0].workdir / "profile"))
                profiler.enter_context(jax.profiler.trace(folder))
            self._state, sums = self._feed(self._state, count)
            parts = self._by_run(sums)
        seconds = time.perf_counter() - started
        # Results do not depend on the length of blocks, but processes must agree on it.
        self._block = int(self._devices.gather(count * BLOCK_SECONDS / seconds).min()) + 1
        return Block(count, seconds, parts)

    @contextlib.contextmanager
    def _training_ahead(self) -> Iterator[None]:
        """Trains on another thread meanwhile, up to the next checkpoint.

        Simulators, logs and callbacks stay on this thread, in their usual order. Processes would
        have to agree on how far to go, so several of them wait instead.
        """
        if jax.process_count() > 1 or not schedule_for(jax.default_backend()).overlaps_evaluation:
            yield
            return
        config, done = self._config, threading.Event()

        def train(step: int) -> None:
            while step < self._end and not (done.is_set() or self._stop.number):
                self._ahead.append(self._run_block(step))
                step += self._ahead[-1].steps
                if self._due(step, config.eval.every, config.checkpoint.every):
                    return

        with ThreadPoolExecutor(1) as thread:
            training = thread.submit(train, self._step)
            try:
                yield
            finally:
                done.set()
            training.result()

    def _save(self, evaluate: bool) -> None:
        states = self._by_run(self._state)
        for run, state in states:
            run.refuse_non_finite(state, self._step)
        with self._training_ahead():
            for run, state in states:
                run.save(self._step, state)
            if evaluate:
                # A simulator may raise, hang or take the process down, so all is stored first.
                for run in self._runs:
                    run.wait()
                for run, state in states:
                    run.evaluate(state, self._stop)

    def _stop_if_asked(self) -> None:
        number = int(self._devices.gather(self._stop.number).max())
        if number:
            self._save(evaluate=False)
            for run in self._runs:
                run.wait()
            exchange()  # No process exits, or says that the step is saved, before it is.
            name = signal.Signals(number).name
            raise Stopped(f"{name}: saved step {self._step:,}. Run again to resume.", number)
