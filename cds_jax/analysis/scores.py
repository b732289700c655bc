"""Scores by task and variant, laid out like the paper's tables, and what may be said of them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.analysis.runs import FinishedRun, Runs
from cds_jax.analysis.statistics import Estimate, Z, are_paired, difference
from cds_jax.analysis.tables import Cell, Rows
from cds_jax.evaluation.summary import success_variance
from cds_jax.terminal import format_table

# The first that all runs have is the score.
MEASURES = ("success", "return", "estimated_return", "bellman_error", "action_distance")
# A score with its variance over episodes, by task. A variant has one of these for each seed.
SeedScores = Mapping[str, tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class Scores:
    """One measure, for each variant's seeds."""

    measure: str
    variants: Mapping[str, Sequence[SeedScores]]
    seeds: Mapping[str, Sequence[int]] = dataclasses.field(default_factory=dict)

    @property
    def tasks(self) -> list[str]:
        return list(next(iter(self.variants.values()))[0])

    def estimate(self, label: str, task: str | None = None) -> Estimate:
        """For one task, or for the mean over tasks."""
        tasks = self.tasks if task is None else [task]
        values = np.array([[seed[name] for name in tasks] for seed in self.variants[label]])
        scores, variances = values.mean(axis=1).T
        return Estimate(
            scores.tolist(), (variances / len(tasks)).tolist(), self.seeds.get(label, ())
        )

    def number(self, value: float) -> str:
        if self.measure == "success":
            return f"{100 * value:.1f}"
        if self.measure == "points":
            return f"{value:.1f}"
        if self.measure == "KL":
            return f"{value:,.2f}" if value < 100 else f"{value:,.0f}"
        return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.3g}"

    def text(self, estimate: Estimate) -> str:
        """One seed gets no interval, since nothing shows how far another would lie from it."""
        margin = f" ± {self.number(estimate.margin or 0)}" if len(estimate.scores) > 1 else ""
        return self.number(estimate.mean) + "%" * (self.measure == "success") + margin

    @property
    def ranks(self) -> bool:
        """Whether more is better. An error on held-out data does not say which policy is."""
        return self.measure in ("success", "return", "estimated_return", "points")

    def rows(self) -> Rows:
        """Tasks down, variants across, and the highest of each line in bold."""
        rows = [[Cell(self.measure.replace("_", " ")), *map(Cell, self.variants)]]
        for task in [*self.tasks, None]:
            line = [self.estimate(label, task) for label in self.variants]
            best = max(x.mean for x in line) if self.ranks and len(line) > 1 else np.inf
            cells = [Cell(self.text(x), bool(x.mean >= best - 1e-9)) for x in line]
            rows.append([Cell(task or "mean", task is None), *cells])
        return [*rows, [Cell("seeds"), *(Cell(str(len(x))) for x in self.variants.values())]]

    def records(self) -> Iterator[dict[str, Any]]:
        for label, seeds in self.variants.items():
            for task in [*self.tasks, None]:
                estimate = self.estimate(label, task)
                yield {
                    "variant": label,
                    "task": task or "(mean)",
                    self.measure: estimate.mean,
                    "margin_95": estimate.margin,
                    "seeds": len(seeds),
                }

    def verdict(self, first: str, second: str) -> str:
        estimates = self.estimate(first), self.estimate(second)
        gap, margin = difference(*estimates)
        first, second = (f"({label})" if "," in label else label for label in (first, second))
        unit = " points" * (self.measure in ("success", "points"))
        side = "ahead of" if gap > 0 else "behind"
        claim = f"{first} is {self.number(abs(gap))}{unit} {side} {second}"
        if abs(gap) < 1e-9:
            claim = f"{first} is level with {second}"
        if margin is None:
            return f"{claim}, but one seed cannot tell a difference from noise."
        judgement = "beyond" if abs(gap) > margin else "within"
        pairing = ", paired by seed" * are_paired(*estimates)
        return f"{claim}, which is {judgement} noise (± {self.number(margin)}{pairing})."

    def verdicts(self) -> list[str]:
        """The first variant's mean against each other's."""
        first, *others = self.variants
        return [self.verdict(first, other) for other in others] if self.ranks else []


def _score(run: FinishedRun, task: str, measure: str) -> tuple[float, float]:
    own = run.summary["tasks"][task]
    if measure == "estimated_return":
        found = run.estimates[task]
        return found["value"], (np.ptp(found["interval"]) / 2 / Z) ** 2
    if measure == "success":
        return own[measure], success_variance(own[measure], own["episodes"])
    error = run.summary.get("return_errors", {}).get(task, 0.0) if measure == "return" else 0.0
    return own[measure], error**2


def scores_of(runs: Runs) -> Scores | None:
    """For the tasks that were played, or else those with estimates or held-out data."""

    def tasks_with(measure: str) -> list[str]:
        everyone = [run for group in runs.variants.values() for run in group]
        if measure == "estimated_return":  # Values under different discounts do not compare.
            alike = len({run.record.config.discount for run in everyone}) == 1
            trusted = [
                {t for t, x in run.estimates.items() if x["gain_interval"]} for run in everyone
            ]
            return [t for t in runs.tasks if alike and all(t in own for own in trusted)]
        summaries = [run.summary["tasks"] for run in everyone]
        return [t for t in runs.tasks if all(s[t].get(measure) is not None for s in summaries)]

    for measure in MEASURES:
        tasks = tasks_with(measure)
        if tasks and len(tasks) >= len(tasks_with("return")):
            variants = {
                label: [{task: _score(run, task, measure) for task in tasks} for run in group]
                for label, group in runs.variants.items()
            }
            seeds = {
                label: [run.record.config.seed for run in group]
                for label, group in runs.variants.items()
            }
            return Scores(measure, variants, seeds)
    return None


def format_scores(runs: Runs) -> str:
    """For a terminal."""
    scores = scores_of(runs)
    if scores is None:
        return "The runs played no episodes and held out no data, so they have no scores."
    table = format_table([[cell.text for cell in row] for row in scores.rows()], plain=True)
    caveat = [] if scores.ranks else [runs.first.summary["note"]]
    return "\n".join([table, *scores.verdicts(), *caveat, *runs.notes])
