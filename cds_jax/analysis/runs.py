"""The runs under a folder, grouped into variants by what differs among their configs."""

import dataclasses
from typing import Any

from cds_jax.config import flatten
from cds_jax.config.settings import AUTO
from cds_jax.errors import CdsError
from cds_jax.evaluation.record import FREE_FIELDS, RunRecord
from cds_jax.sharing.rules import DEFAULT_RULE, RULES, idle_fields
from cds_jax.storage.metrics import read_metrics
from cds_jax.storage.paths import AnyPath
from cds_jax.storage.workdir import read_summary

DEPTH = 3  # How many folders down runs are looked for.


@dataclasses.dataclass(frozen=True, eq=False)
class FinishedRun:
    workdir: AnyPath
    record: RunRecord
    summary: dict[str, Any]
    metrics: list[dict[str, float]]

    def series(self, name: str) -> dict[int, float]:
        """A metric by step."""
        return {int(row["step"]): row[name] for row in self.metrics if name in row}

    @property
    def estimates(self) -> dict[str, dict[str, Any]]:
        """By task, if the run ended with an off-policy estimate."""
        return self.summary.get("estimate", {}).get("tasks", {})

    @property
    def minutes(self) -> float:
        """Spent on updates and their compilation, without evaluation."""
        rates = self.series("steps_per_second")
        spans = zip([0, *rates], rates, strict=False)
        return sum((end - start) / rates[end] for start, end in spans) / 60


@dataclasses.dataclass(frozen=True)
class Runs:
    """Runs on the same tasks.

    Attributes:
        variants: Runs that differ only in their seed, under a label such as `cds` or
            `cds, sharing.percentile=90`.
        notes: What was left out, and why.
    """

    variants: dict[str, list[FinishedRun]]
    notes: list[str]

    @property
    def first(self) -> FinishedRun:
        return next(iter(self.variants.values()))[0]

    @property
    def tasks(self) -> list[str]:
        return self.first.record.names


def settings_of(run: FinishedRun) -> dict[str, Any]:
    """The fields that shape the result, apart from the seed. Those that the run chose are open."""
    idle = {"seed", *idle_fields(run.record.config)}
    return {
        field: AUTO if field in run.record.chosen and field != "sharing.rule" else value
        for field, value in flatten(run.record.config).items()
        if field not in idle and (field == "steps" or not FREE_FIELDS.fullmatch(field))
    }


def _grouped(runs: list[FinishedRun]) -> dict[str, list[FinishedRun]]:
    settings = {run: settings_of(run) for run in runs}
    fields = dict.fromkeys(field for own in settings.values() for field in own)
    varied = [f for f in fields if len({own[f] for own in settings.values() if f in own}) > 1]
    several_datasets = len({run.record.fingerprint for run in runs}) > 1

    def label(run: FinishedRun) -> str:
        own = settings[run]
        others = [f"{x}={own[x]}" for x in varied if x in own and x != "sharing.rule"]
        data = [f"data {run.record.fingerprint[:6]}"] * several_datasets
        return ", ".join([own["sharing.rule"], *others, *data])

    def place(run: FinishedRun) -> tuple:
        rule = run.record.config.sharing.rule
        return [DEFAULT_RULE, *RULES, rule].index(rule), label(run), run.record.config.seed

    variants: dict[str, list[FinishedRun]] = {}
    for run in sorted(runs, key=place):
        variants.setdefault(label(run), []).append(run)
    return variants


def find_runs(folder: AnyPath) -> Runs:
    """Runs that are unfinished, damaged or repeated are left out, each with a note."""
    paths = [
        path for depth in range(DEPTH + 1) for path in folder.glob("*/" * depth + "config.json")
    ]
    runs, notes = list[FinishedRun](), []
    for workdir in sorted(path.parent for path in paths):
        try:
            record, summary = RunRecord.read(workdir), read_summary(workdir)
        except CdsError as error:
            notes.append(f"Left out: {error}")
            continue
        if summary is None or summary["step"] < record.config.steps:
            notes.append(
                f"Left out, since it is not finished: {workdir.relative_to(folder.parent)}"
            )
            continue
        runs.append(FinishedRun(workdir, record, summary, read_metrics(workdir)))
        if sorted(record.names) != sorted(runs[0].record.names):
            raise CdsError(
                f"{workdir} and {runs[0].workdir} have different tasks, so they cannot be "
                "compared. Give each comparison a folder of its own."
            )
    if not runs:
        raise CdsError("\n".join([f"There is no finished run in {folder}.", *notes]))

    variants = _grouped(runs)
    for label, group in variants.items():
        by_seed = {run.record.config.seed: run for run in group}
        variants[label] = list(by_seed.values())
        repeats = (run.workdir.relative_to(folder) for run in group if run not in variants[label])
        notes += [f"Left out, since it repeats another run's seed: {path}" for path in repeats]
    return Runs(variants, notes)
