"""The training loop: compiled blocks of updates, with logs, scores and checkpoints between them."""

import contextlib
import signal
import time
from collections.abc import Sequence
from typing import Any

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
from cds_jax.training.signals import StopRequest
from cds_jax.training.step import TrainState

BLOCK_SECONDS = 1.0  # Long enough to hide the host, short enough to answer a signal.
PROFILED_STEPS = 10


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
                bar.update(self._advance())
                if self._due(config.log.every):
                    for run in self._runs:
                        run.log_means(self._step)
                if self._due(config.eval.every) or self._due(config.checkpoint.every):
                    self._save(evaluate=self._due(config.eval.every))
                self._stop_if_asked()
            self._stop_if_asked()

    def _due(self, every: int) -> bool:
        return self._step == self._end or (every > 0 and self._step % every == 0)

    def _by_run(self, tree: Any) -> list[tuple[Run, Any]]:
        """Each seed's part as NumPy copies, since the next block reuses the buffers."""
        tree = jax.tree.map(np.array, tree)
        if len(self._runs) == 1:
            return [(self._runs[0], tree)]
        return [(run, jax.tree.map(lambda x, i=i: x[i], tree)) for i, run in enumerate(self._runs)]

    def _advance(self) -> int:
        """Runs one block, which ends at the next event or before it, and returns its length."""
        config, step = self._config, self._step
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
        self._step += count
        for run, part in parts:
            run.refuse_non_finite(part, self._step)
            run.accumulate(part, count, seconds)
        return count

    def _save(self, evaluate: bool) -> None:
        states = self._by_run(self._state)
        for run, state in states:
            run.refuse_non_finite(state, self._step)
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
