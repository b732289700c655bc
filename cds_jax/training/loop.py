"""The training loop: compiled blocks of updates, with logs, scores and checkpoints between them."""

import contextlib
import signal
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from cds_jax.errors import Stopped
from cds_jax.storage.checkpoints import last_step
from cds_jax.storage.paths import writing_folder
from cds_jax.storage.trees import stack
from cds_jax.terminal import progress_bar
from cds_jax.training.ahead import running_ahead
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
    """Updates that the devices have made, with the sums of their metrics."""

    steps: int
    seconds: float
    sums: Any
    checkpoint: TrainState | None = None  # The state after them, if it is due to be saved.


@jax.jit
def _copy(state: TrainState) -> TrainState:
    return jax.tree.map(jnp.copy, state)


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
        # Then `_state` may be further on than `_step`. Processes would have to agree on how far.
        self._runs_ahead = schedule_for(jax.default_backend()).runs_ahead
        self._runs_ahead &= jax.process_count() == 1
        # The first block is one step, and compiles.
        self._profiled_step = self._step + 1 if config.log.profile else None

    def run(self) -> None:
        config = self._config
        bar = progress_bar(
            "Training", self._end, "step", initial=self._step, disable=not self._devices.leads
        )
        with bar, self._stop, contextlib.ExitStack() as stack:
            if self._step == self._end:
                self._save(self._state, evaluate=True)
            blocks = self._blocks(self._step)
            if self._runs_ahead:  # Simulators, logs and callbacks stay on this thread, in order.
                ahead = running_ahead(blocks, lambda block: block.checkpoint is not None)
                blocks = stack.enter_context(ahead)
            for block in blocks:
                self._step += block.steps
                bar.update(block.steps)
                for run, sums in self._by_run(block.sums):
                    run.refuse_non_finite(sums, self._step)
                    run.accumulate(sums, block.steps, block.seconds)
                if self._due(self._step, config.log.every):
                    for run in self._runs:
                        run.log_means(self._step)
                if block.checkpoint is not None:
                    self._save(block.checkpoint, self._due(self._step, config.eval.every))
            if number := self._signal():
                self._save_and_stop(number)

    def _due(self, step: int, *periods: int) -> bool:
        return step == self._end or any(every > 0 and step % every == 0 for every in periods)

    def _by_run(self, tree: Any) -> list[tuple[Run, Any]]:
        """Each seed's part as NumPy copies, since the next block reuses the buffers."""
        tree = jax.tree.map(np.array, jax.device_get(tree))
        if len(self._runs) == 1:
            return [(self._runs[0], tree)]
        return [(run, jax.tree.map(lambda x, i=i: x[i], tree)) for i, run in enumerate(self._runs)]

    def _blocks(self, step: int) -> Iterator[Block]:
        """Trains from `step` to the end, or until a signal."""
        while step < self._end:
            block = self._run_block(step)
            step += block.steps
            if self._due(step, self._config.eval.every, self._config.checkpoint.every):
                state = _copy(self._state) if self._runs_ahead else self._state
                block = block._replace(checkpoint=state)
            yield block
            if self._signal():
                return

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
            jax.block_until_ready(sums)
        seconds = time.perf_counter() - started
        # Results do not depend on the length of blocks, but processes must agree on it.
        self._block = int(self._devices.gather(count * BLOCK_SECONDS / seconds).min()) + 1
        return Block(count, seconds, sums)

    def _save(self, states: TrainState, evaluate: bool) -> None:
        by_run = self._by_run(states)
        for run, state in by_run:
            run.refuse_non_finite(state, self._step)
        for run, state in by_run:
            run.save(self._step, state)
        if evaluate:
            # A simulator may raise, hang or take the process down, so all is stored first.
            for run in self._runs:
                run.wait()
            for run, state in by_run:
                run.evaluate(state, self._stop)

    def _signal(self) -> int:
        """The one that any process has received, or 0."""
        return int(self._devices.gather(self._stop.number).max())

    def _save_and_stop(self, number: int) -> None:
        self._save(self._state, evaluate=False)
        for run in self._runs:
            run.wait()
        exchange()  # No process exits, or says that the step is saved, before it is.
        name = signal.Signals(number).name
        raise Stopped(f"{name}: saved step {self._step:,}. Run again to resume.", number)
