"""One page that says what a run or a comparison found."""

from collections.abc import Mapping, Sequence

from cds_jax.analysis import lead_sections, log_sections
from cds_jax.analysis.data_sections import RunData, data_sections
from cds_jax.analysis.page import Block, write_page
from cds_jax.analysis.runs import Runs, find_runs
from cds_jax.analysis.scores import scores_of
from cds_jax.analysis.suite import Suite
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError
from cds_jax.storage.paths import AnyPath, PathLike, as_path
from cds_jax.storage.tuning import Tuning
from cds_jax.storage.workdir import read_summary


def _report_suite(folder: AnyPath, ranges: Mapping[str, tuple[float, float]]) -> AnyPath:
    runs = {name: find_runs(folder / name) for name in ranges}
    suite = Suite.of_runs(runs, ranges)
    notes = [note for own in runs.values() for note in own.notes]
    lead = Block(folder.name, f"A suite of {len(runs)} experiments.", points=notes)
    return write_page(folder, lead, suite.sections())


def _side_by_side(*folders: AnyPath) -> Runs:
    """The runs of each folder under its name, or under its path if the names are the same."""
    found, variants = list(map(find_runs, folders)), {}
    named = len({folder.name for folder in folders}) == len(folders)
    for folder, runs in zip(folders, found, strict=True):
        if sorted(runs.tasks) != sorted(found[0].tasks):
            raise CdsError(
                f"{folder} and {folders[0]} have different tasks, so they cannot be set side by "
                "side. Make a report of each."
            )
        for label, group in runs.variants.items():
            name = folder.name if named else str(folder)
            variants[name if len(runs.variants) == 1 else f"{name}: {label}"] = group
    notes = [note for runs in found for note in runs.notes]
    if len({runs.first.record.fingerprint for runs in found}) > 1:
        notes.append("These runs had different data, and each is measured against its own.")
    return Runs(variants, notes)


def report(
    workdir: PathLike,
    tasks: Sequence[Task] | None = None,
    *,
    pool: Source | None = None,
    use_data: bool = True,
    suite: Mapping[str, tuple[float, float]] | None = None,
    beside: PathLike | None = None,
) -> AnyPath:
    """Writes `report.html`, which needs no other file, and its tables as CSV and Markdown.

    Args:
        workdir: A run, or a folder with runs on the same tasks. Tables go to its `report` folder.
        tasks: As given to `train`. Needed for the divergence unless the runs came from a domain.
        pool: As given to `train`.
        use_data: False leaves out the divergence and a maze's maps, and loads no data.
        suite: The scores that count as 0 and 100 points, by the name of each experiment's folder
            in `workdir`. The page then compares the variants over all of these experiments.
        beside: Another workdir with the same tasks, such as last week's, to show beside this one.

    Returns:
        The page.
    """
    folder = as_path(workdir)
    if suite is not None and beside is not None:
        raise CdsError(
            "A report takes a suite, or a workdir to show beside this one, but not both."
        )
    if suite is not None:
        return _report_suite(folder, suite)
    runs = find_runs(folder) if beside is None else _side_by_side(folder, as_path(beside))
    scores, count = scores_of(runs), sum(map(len, runs.variants.values()))
    text = f"{count} run{'s' * (count > 1)} on {len(runs.tasks)} task{'s' * (len(runs.tasks) > 1)}."
    if any("generated" in task.source for task in runs.first.record.tasks):
        text += " The data is generated, so the scores are not those of a published dataset."
    tuning = Tuning.read(folder)
    tuned = read_summary(folder) if tuning else None
    sections = [
        *lead_sections.verdict_sections(runs, tuned),
        *lead_sections.action_sections(runs),
        *log_sections.tuning_sections(tuning, tuned),
        log_sections.scores_section(runs, scores),
        *lead_sections.movement_sections(runs),
        log_sections.curves_section(runs, scores),
        log_sections.weights_section(runs),
        *data_sections(runs, RunData(tasks, pool) if use_data else None),
        log_sections.runs_section(runs, scores),
    ]
    return write_page(folder, Block(folder.name, text, points=runs.notes), sections)
