"""One seed's workdir while it trains: what is logged, evaluated and saved there."""

import contextlib
import dataclasses
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError, CdsWarning, Diverged
from cds_jax.evaluation.estimate import Estimate, estimate, format_estimate
from cds_jax.evaluation.policy import Policy
from cds_jax.evaluation.record import RunRecord
from cds_jax.evaluation.replay import warn_of_wear
from cds_jax.evaluation.summary import Summary, format_summary, ranking_score, summarize
from cds_jax.host import host_device
from cds_jax.installation import commit
from cds_jax.storage.checkpoints import Saver, saved_steps
from cds_jax.storage.lease import Lease
from cds_jax.storage.metrics import MetricsLog
from cds_jax.storage.paths import AnyPath
from cds_jax.storage.trees import named_arrays
from cds_jax.storage.workdir import write_json
from cds_jax.training.metrics import evaluation_metrics, mean_metrics
from cds_jax.training.problem import Problem
from cds_jax.training.processes import exchange
from cds_jax.training.signals import StopRequest
from cds_jax.training.step import TrainState

OnMetrics = Callable[[int, dict[str, float]], object]
SHORTEST_ESTIMATED_RUN = 10_000  # Updates.


def say(text: str) -> None:
    tqdm.write(text, file=sys.stderr)


def saved_record(workdir: AnyPath, config: ConfigDict, tasks: Sequence[Task]) -> RunRecord | None:
    """The record of the run that this one continues, if there is one."""
    if (workdir / "tune.json").exists():
        raise CdsError(f"{workdir} holds a tuning. Resume it with tune, or choose another workdir.")
    if not (workdir / "config.json").exists():
        if saved_steps(workdir) or (workdir / "metrics.jsonl").exists():
            raise CdsError(
                f"{workdir} has checkpoints or metrics but no config.json. "
                "Restore that file, or choose another workdir."
            )
        return None
    record = RunRecord.read(workdir)
    record.refuse_conflicts(config, tasks, workdir)
    if max(saved_steps(workdir), default=0) > config.steps:
        raise CdsError(
            f"{workdir} is at step {saved_steps(workdir)[-1]} already, and steps is {config.steps}."
        )
    return record


class Run:
    """Every process makes the same calls. Only the leading one has a lease, and writes."""

    def __init__(
        self,
        workdir: AnyPath,
        config: ConfigDict,
        tasks: Sequence[Task],
        problem: Problem,
        lease: Lease | None,
        step: int,
        on_metrics: OnMetrics | None = None,
    ) -> None:
        self.workdir, self._on_metrics = workdir, on_metrics
        self._scored: TrainState | None = None
        self.summary: Summary | None = None
        self._tasks, self._held_out, self._lease = tasks, problem.held_out, lease
        self._record = dataclasses.replace(problem.record, config=config, commit=commit())
        self._blocks: list[tuple[dict[str, np.ndarray], int, float]] = []
        self._log: MetricsLog | None = None
        self._saver: Saver | None = None
        if lease:
            lease.confirm()
            self._record.write(workdir)
            if step < config.steps:
                (workdir / "summary.json").unlink(missing_ok=True)
            self._saver = Saver(workdir, config.checkpoint.keep, lease.confirm)
            self._log = MetricsLog(workdir, step, lease.confirm)

    def save(self, step: int, state: TrainState) -> None:
        """Starts a checkpoint. Its metrics go first, since a resumed run does not redo them."""
        if self._log and self._saver:
            self._log.flush()
            self._saver.save(step, state)

    def wait(self) -> None:
        """Returns once the last checkpoint is stored."""
        if self._saver:
            self._saver.wait()

    def log(self, step: int, metrics: Mapping[str, float]) -> None:
        if self._log and metrics:
            self._log.write(step, metrics)
            if self._on_metrics:
                self._on_metrics(step, dict(metrics))

    def accumulate(self, sums: dict[str, np.ndarray], steps: int, seconds: float) -> None:
        """Keeps a block's summed metrics for the next `log_means`."""
        self._blocks.append((sums, steps, seconds))

    def log_means(self, step: int) -> None:
        sums, steps, seconds = jax.tree.map(lambda *parts: sum(parts), *self._blocks)
        self._blocks.clear()
        waited = sums.pop("seconds_waiting", None)
        means = mean_metrics(sums, steps, self._record.names)
        if waited is not None:
            means["share_waiting_for_data"] = float(waited / seconds)
        self.log(step, means | {"steps_per_second": steps / seconds})

    def refuse_non_finite(self, tree: Any, step: int) -> None:
        broken = [name for name, leaf in named_arrays(tree).items() if not np.isfinite(leaf).all()]
        if broken:
            self.wait()
            steps = saved_steps(self.workdir)
            kept = (
                f"The checkpoint of step {steps[-1]} is whole." if steps else "Nothing was saved."
            )
            raise Diverged(
                f"Training diverged: by step {step} these are not finite: {', '.join(broken[:3])}. "
                f"{kept} Try a lower learning rate or reward.scale."
            )

    def _summarize(self, state: TrainState, stop: StopRequest) -> float | None:
        """Prints and logs the scores. Returns the one that ranks checkpoints, if there is one."""
        self._scored, episodes = state, self._record.config.eval.episodes
        # On an accelerator, each action would wait for the block of updates that is under way.
        with jax.default_device(None if self._record.cameras else host_device()):
            policy = Policy(self._record, int(state.step), state.learner)
            self.summary = summarize(policy, self._tasks, episodes, self._held_out, stop.check)
        say(f"\n{self.workdir}\n{format_summary(self.summary)}\n")
        if not any(row["step"] == policy.step for row in self._evaluations()):
            self.log(policy.step, evaluation_metrics(self.summary))
        return ranking_score(self.summary["mean"])

    def evaluate(self, state: TrainState, stop: StopRequest) -> None:
        """Scores the checkpoint that was just saved. If that fails, every process raises."""
        score, failure, self.summary = None, None, None
        advice = (
            f"Step {int(state.step):,} is saved in {self.workdir}. Run again to go on from there, "
            "with eval.episodes=0 to do without the environment."
        )
        try:
            score = self._summarize(state, stop) if self._log else None
        except Exception as error:
            failure = None if stop.number else error
        failed = exchange(failure is not None)[0]
        if failure is not None:
            say(f"The evaluation failed. {advice}")
            raise failure
        if failed:
            raise CdsError(f"The evaluation failed in the first process. {advice}")
        if self._log and self._saver:
            self._log.flush()
            if score is not None:
                self._saver.record_score(int(state.step), float(score))

    def _evaluations(self) -> list[dict[str, float]]:
        rows = self._log.rows if self._log else []
        return [row for row in rows if any(name.startswith("eval/") for name in row)]

    def _estimate(self, pool: Source | None) -> Estimate | None:
        """For a run with a task that has no environment, unless the run is very short."""
        config, state = self._record.config, self._scored
        wanted = config.eval.estimate
        if wanted is None:
            wanted = config.steps >= SHORTEST_ESTIMATED_RUN and any(
                t.env is None for t in self._tasks
            )
        wanted = wanted and all(task.has_rewards for task in self._record.tasks)
        if not wanted or state is None or self._record.image_shape or config.discount == 1:
            return None
        say("Estimating whether the policy beats the logs.")
        policy = Policy(self._record, int(state.step), state.learner)
        with warnings.catch_warnings(action="ignore", category=CdsWarning):  # Given once already.
            found = estimate(policy, self._tasks, pool=pool)
        say(f"\n{format_estimate(found)}\n")
        return found

    def finish(self, pool: Source | None = None) -> Summary:
        """Writes the last scores, with the best of the run apart from them."""
        self.wait()
        if self.summary is None or self._lease is None:
            return {}
        scored: list[Summary] = [
            {"step": row["step"], "mean": {m: row.get(f"eval/{m}") for m in ("return", "success")}}
            for row in self._evaluations()
            if "eval/return" in row
        ]
        if scored:
            self.summary["best"] = max(scored, key=lambda x: (ranking_score(x["mean"]), x["step"]))
        warn_of_wear(self.summary.get("movement", {}))
        if found := self._estimate(pool):
            self.summary["estimate"] = found
        self._lease.confirm()
        write_json(self.workdir / "summary.json", self.summary)
        return self.summary

    def close(self) -> None:
        if self._log and self._saver:
            with contextlib.closing(self._log):
                self._saver.close()
