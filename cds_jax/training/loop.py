"""The training loop: compiled blocks of updates, with logs, scores and checkpoints between them."""

import contextlib
import dataclasses
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from cds_jax.checkpoints import saved_steps
from cds_jax.data.sampler import Table
from cds_jax.errors import CdsError, Stopped
from cds_jax.training.devices import Devices
from cds_jax.training.metrics import mean_metrics
from cds_jax.training.run import Run
from cds_jax.training.signals import StopRequest
from cds_jax.training.step import Trainer, TrainState
from cds_jax.trees import named_arrays

BLOCK_SECONDS = 1.0  # Long enough to hide the host, short enough to answer a signal.
PROFILED_STEPS = 10


def _stack(trees: Sequence[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *xs: np.stack(xs), *trees)


def _fetch(tree: Any, seeds: int) -> list[Any]:
    """Each seed's part as NumPy copies, which outlive the buffers that the next block reuses."""
    tree = jax.tree.map(np.array, tree)
    if seeds == 1:
        return [tree]
    return [jax.tree.map(lambda x, i=i: x[i], tree) for i in range(seeds)]


def _refuse_non_finite(tree: Any, run: Run, step: int) -> None:
    broken = [name for name, leaf in named_arrays(tree).items() if not np.isfinite(leaf).all()]
    if broken:
        run.saver.wait()
        steps = saved_steps(run.workdir)
        kept = f"The checkpoint of step {steps[-1]} is whole." if steps else "Nothing was saved."
        names = ", ".join(broken[:4])
        raise CdsError(
            f"Training diverged: by step {step} these are not finite: {names}. {kept} "
            "Try a lower learning rate or reward.scale, or network.layer_norm=true."
        )


@dataclasses.dataclass
class Loop:
    """Trains one seed for each of `runs`, all in one program."""

    config: ConfigDict
    trainer: Trainer
    table: Table
    devices: Devices
    runs: Sequence[Run]
    names: Sequence[str]

    def _due(self, step: int, every: int) -> bool:
        return step == self.config.steps or (every > 0 and step % every == 0)

    def _steps_to_next_event(self, step: int) -> int:
        periods = self.config.log.every, self.config.eval.every, self.config.checkpoint.every
        return min(self.config.steps - step, *(every - step % every for every in periods if every))

    def _evaluate_and_save(
        self, state: TrainState, step: int, stop: StopRequest, evaluate: bool
    ) -> None:
        states = _fetch(state, len(self.runs))
        for run, one in zip(self.runs, states, strict=True):
            _refuse_non_finite(one, run, step)
        for run, one in zip(self.runs, states, strict=True):
            run.saver.save(step, one, run.evaluate(one, stop) if evaluate else None)

    def _stop_if_asked(self, state: TrainState, step: int, stop: StopRequest) -> None:
        number = int(self.devices.gather(stop.number).max())
        if number:
            self._evaluate_and_save(state, step, stop, evaluate=False)
            for run in self.runs:
                run.saver.wait()
            raise Stopped(
                f"{signal.Signals(number).name}: saved step {step:,}. Run again to resume.",
                number,
            )

    def run(self, states: Sequence[TrainState]) -> None:
        """Trains from NumPy `states` to the last step."""
        config, seeds = self.config, len(self.runs)
        advance, state = self.trainer.compile(seeds), self.devices.put(_stack(states))
        step = first = logged = int(states[0].step)
        block, seconds, totals = 1, 0.0, None
        bar = tqdm(
            desc="Training",
            total=config.steps,
            initial=step,
            unit="step",
            mininterval=0.5 if sys.stderr.isatty() else 30,
            disable=not self.devices.leads,
        )
        with bar, StopRequest() as stop:
            if step == config.steps:
                self._evaluate_and_save(state, step, stop, evaluate=True)
            while step < config.steps:
                self._stop_if_asked(state, step, stop)
                profiling = config.log.profile and step == first + 1 and self.devices.leads
                if config.log.profile and step == first + 1:
                    block = PROFILED_STEPS
                count, started = min(block, self._steps_to_next_event(step)), time.perf_counter()
                folder = self.runs[0].workdir / "profile"
                with jax.profiler.trace(folder) if profiling else contextlib.nullcontext():
                    state, sums = advance(state, self.table, np.int32(count))
                    sums = _fetch(sums, seeds)
                elapsed = time.perf_counter() - started
                # Results do not depend on the length of blocks, but processes must agree on it.
                block = int(self.devices.gather(count * BLOCK_SECONDS / elapsed).min()) + 1
                step, seconds = step + count, seconds + elapsed
                bar.update(count)

                for run, part in zip(self.runs, sums, strict=True):
                    _refuse_non_finite(part, run, step)
                totals = sums if totals is None else jax.tree.map(np.add, totals, sums)
                if self._due(step, config.log.every):
                    for run, total in zip(self.runs, totals, strict=True):
                        means = mean_metrics(total, step - logged, self.names)
                        run.log(step, means | {"steps_per_second": (step - logged) / seconds})
                    logged, seconds, totals = step, 0.0, None
                evaluate = self._due(step, config.eval.every)
                if evaluate or self._due(step, config.checkpoint.every):
                    self._evaluate_and_save(state, step, stop, evaluate)
            self._stop_if_asked(state, step, stop)
