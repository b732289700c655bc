"""One page that says what a run or a comparison found."""

from collections.abc import Mapping, Sequence

from cds_jax.analysis import log_sections
from cds_jax.analysis.data_sections import RunData, data_sections
from cds_jax.analysis.page import Block, write_page
from cds_jax.analysis.runs import find_runs
from cds_jax.analysis.scores import scores_of
from cds_jax.analysis.suite import Suite
from cds_jax.data.task import Source, Task
from cds_jax.storage.paths import AnyPath, PathLike, as_path
from cds_jax.storage.tuning import Tuning
from cds_jax.storage.workdir import read_summary


def _report_suite(folder: AnyPath, ranges: Mapping[str, tuple[float, float]]) -> AnyPath:
    runs = {name: find_runs(folder / name) for name in ranges}
    suite = Suite.of_runs(runs, ranges)
    notes = [note for own in runs.values() for note in own.notes]
    lead = Block(folder.name, f"A suite of {len(runs)} experiments.", points=notes)
    return write_page(folder, lead, suite.sections())


def report(
    workdir: PathLike,
    tasks: Sequence[Task] | None = None,
    *,
    pool: Source | None = None,
    use_data: bool = True,
    suite: Mapping[str, tuple[float, float]] | None = None,
) -> AnyPath:
    """Writes `report.html`, which needs no other file, and its tables as CSV and Markdown.

    Args:
        workdir: A run, or a folder with runs on the same tasks. Tables go to its `report` folder.
        tasks: As given to `train`. Needed for the divergence unless the runs came from a domain.
        pool: As given to `train`.
        use_data: False leaves out the divergence and a maze's maps, and loads no data.
        suite: The scores that count as 0 and 100 points, by the name of each experiment's folder
            in `workdir`. The page then compares the variants over all of these experiments.

    Returns:
        The page.
    """
    folder = as_path(workdir)
    if suite is not None:
        return _report_suite(folder, suite)
    runs = find_runs(folder)
    scores, count = scores_of(runs), sum(map(len, runs.variants.values()))
    text = f"{count} run{'s' * (count > 1)} on {len(runs.tasks)} task{'s' * (len(runs.tasks) > 1)}."
    if any("generated" in task.source for task in runs.first.record.tasks):
        text += " The data is generated, so the scores are not those of a published dataset."
    tuning = Tuning.read(folder)
    sections = [
        *log_sections.tuning_sections(tuning, read_summary(folder) if tuning else None),
        log_sections.scores_section(runs, scores),
        *log_sections.estimates_sections(runs),
        *log_sections.movement_sections(runs),
        log_sections.curves_section(runs, scores),
        log_sections.weights_section(runs),
        *data_sections(runs, RunData(tasks, pool) if use_data else None),
        log_sections.runs_section(runs, scores),
    ]
    return write_page(folder, Block(folder.name, text, points=runs.notes), sections)
