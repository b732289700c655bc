"""The sections of a report that need only the runs' logs."""

from collections.abc import Sequence

from cds_jax.analysis.figures import colour, curves
from cds_jax.analysis.flows import LATE_SHARE, final_weights, weight_curves, weight_rows
from cds_jax.analysis.page import Block, Section, records_table
from cds_jax.analysis.runs import FinishedRun, Runs
from cds_jax.analysis.scores import Scores
from cds_jax.analysis.tables import Cell
from cds_jax.data.prepared import POOL
from cds_jax.evaluation.summary import Summary
from cds_jax.storage.tuning import Tuning

INTERVALS = (
    "Scores are from the last step, with 95% intervals: Student's t over seeds, and never less "
    "than the noise of the episodes. One seed gives no interval."
)
ESTIMATES = (
    "No episode was played. These are discounted returns, estimated from the logs. "
    "Intervals are Student's t over seeds, and never narrower than the estimates' own."
)
MOST_CURVES = 12  # With more tasks than this, a plot of all sources cannot be read.


def scores_section(runs: Runs, scores: Scores | None) -> Section:
    if scores is None:
        text = "These runs played no episodes and held out no data. Give the tasks an `env`."
        return Section("scores", "Scores", [Block(text=text)])
    unscored = ", ".join(task for task in runs.tasks if task not in scores.tasks)
    estimated = scores.measure == "estimated_return"
    wanting = "an estimate" if estimated else "episodes"
    points = scores.verdicts() + [f"Not scored, for want of {wanting}: {unscored}."] * bool(
        unscored
    )
    text = ESTIMATES if estimated else INTERVALS if scores.ranks else runs.first.summary["note"]
    blocks = [Block(table=scores.rows(), points=points), Block(text=text)]
    return Section("scores", "Scores", blocks, list(scores.records()))


def tuning_sections(tuning: Tuning | None, summary: Summary | None) -> list[Section]:
    """What `tune` chose. The sections after it score each candidate on the episodes that chose."""
    if tuning is None or summary is None:
        return []
    records = [
        {"task": task, "choice": choice["candidate"], "reason": choice["reason"]}
        | {
            x: summary["tasks"][task][x]
            for x in ("success", "return")
            if summary["mean"][x] is not None
        }
        for task, choice in tuning.choices.items()
    ]
    text = "Any successes and returns here are from other episodes than those that chose."
    blocks = [Block(text=text, table=records_table(records))]
    return [Section("choices", "Choices", blocks, records)]


def curves_section(runs: Runs, scores: Scores | None) -> Section:
    legend = {label: colour(index) for index, label in enumerate(runs.variants)}

    def block(title: str, metrics: dict[str, str], top: float | None = None) -> Block:
        pictures = []
        for caption, name in metrics.items():
            lines = {legend[k]: [run.series(name) for run in v] for k, v in runs.variants.items()}
            if any(map(any, lines.values())):
                pictures.append((caption, curves(lines, top)))
        return Block(title, legend=legend, pictures=pictures)

    blocks = [block("Mean Q of a training batch", {task: f"q/{task}" for task in runs.tasks})]
    if scores:
        name, title = f"eval/{scores.measure}", scores.measure.replace("_", " ").capitalize()
        metrics = {"mean over tasks": name} | {task: f"{name}/{task}" for task in scores.tasks}
        blocks.insert(0, block(title, metrics, 1 if scores.measure == "success" else None))
    lead = Block(
        text="Lines are means over seeds. Bands reach from the lowest seed to the highest."
    )
    return Section("curves", "Learning curves", [lead, *(b for b in blocks if b.pictures)])


def _weight_block(label: str, group: Sequence[FinishedRun], tasks: list[str]) -> Block:
    table, seeds = (
        weight_rows([final_weights(run) for run in group]),
        list(map(weight_curves, group)),
    )
    values = {weight for own in seeds for curve in own.values() for weight in curve.values()}
    if values == {1.0}:
        return Block(label, "Every borrowed transition has weight 1.")
    if values <= {0.0, 1.0} or len(tasks) > MOST_CURVES:
        return Block(label, table=table)
    sources = [s for s in [*tasks, POOL] if any(s == source for _, source in seeds[0])]
    legend = {f"from {source}": colour(index) for index, source in enumerate(sources)}
    pictures = []
    for target in tasks:
        lines = {
            legend[f"from {source}"]: [own.get((target, source), {}) for own in seeds]
            for source in sources
        }
        pictures.append((f"to {target}", curves(lines, max(values))))
    return Block(label, table=table, legend=legend, pictures=pictures)


def weights_section(runs: Runs) -> Section:
    borrowers = {label: group for label, group in runs.variants.items() if weight_curves(group[0])}
    text = (
        f"The mean weight of a borrowed transition over the last {LATE_SHARE:.0%} of training, and "
        "how it moved. A task borrows along its line of the table."
    )
    blocks = [Block(text=text if borrowers else "No run borrowed any data.")]
    blocks += [_weight_block(label, group, runs.tasks) for label, group in borrowers.items()]
    records = [
        {"variant": label, "seed": run.record.config.seed, "target": to, "source": of, "weight": w}
        for label, group in borrowers.items()
        for run in group
        for (to, of), w in final_weights(run).items()
    ]
    return Section("weights", "Who borrows from whom", blocks, records)


def runs_section(runs: Runs, scores: Scores | None) -> Section:
    header = ["variant", "seed", "learner", "steps", "minutes", "commit"]
    table, records = [[Cell(x) for x in [*header, *["mean"] * bool(scores)]]], []
    for label, group in runs.variants.items():
        for index, run in enumerate(group):
            config, commit = run.record.config, run.record.commit
            facts = label, config.seed, config.learner, f"{config.steps:,}", f"{run.minutes:.1f}"
            mean = [scores.number(scores.estimate(label).scores[index])] if scores else []
            table.append([Cell(str(fact)) for fact in (*facts, commit, *mean)])
            by_task = scores.variants[label][index] if scores else {}
            records += [
                {
                    "variant": label,
                    "learner": config.learner,
                    "rule": config.sharing.rule,
                    "seed": config.seed,
                    "task": task,
                    "measure": scores and scores.measure,
                    "score": score,
                    "standard_error": variance**0.5,
                    "episodes": run.summary["tasks"][task]["episodes"],
                    "steps": config.steps,
                    "minutes": round(run.minutes, 1),
                    "commit": commit,
                }
                for task, (score, variance) in by_task.items()
            ]
    data = [f"{task.name}: {task.rows:,} transitions" for task in runs.first.record.tasks]
    blocks = [Block(text="Minutes count updates and compilation.", table=table)]
    return Section("runs", "Runs", [*blocks, Block("Data", points=data)], records)
