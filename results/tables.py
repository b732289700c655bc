"""The docs' tables. Each function is named in a page, with its arguments, and returns Markdown."""

import json
from collections.abc import Callable, Iterable

import numpy as np

from cds_jax.analysis.scores import Scores
from cds_jax.analysis.statistics import difference
from cds_jax.analysis.suite import Suite, read_ranges
from cds_jax.analysis.tables import Cell, to_markdown
from cds_jax.domains.antmaze.maze import MAZES, cell_at
from cds_jax.evaluation.summary import success_variance
from results.store import FOLDER, Record, grouped, read

RULES = "cds", "all", "none"
SUITE_RULES = "screen", "match", *RULES
LOCOMOTION = ("walker2d", "halfcheetah", "ant")  # Scored by return, and the others by success.


def _scores(measure: str, rows: list[Record], column: str) -> Scores:
    def score(row: Record) -> tuple[float, float]:
        value = float(row[column])
        if measure == "success":
            return value, success_variance(value, int(row["episodes"]))
        return value, float(row.get("standard_error") or 0) ** 2

    runs = {rule: grouped("seed", own) for rule, own in grouped("rule", rows).items()}
    variants = {
        rule: [{row["task"]: score(row) for row in run} for run in own.values()]
        for rule, own in runs.items()
    }
    return Scores(measure, variants, {rule: list(map(int, own)) for rule, own in runs.items()})


def measure_of(experiment: str) -> str:
    return "return" if experiment.partition(":")[0] in LOCOMOTION else "success"


def _experiment(name: str) -> Scores:
    return _scores(measure_of(name), read("runs", experiment=name), "score")


def text_table(header: Iterable[str], lines: Iterable[Iterable[str]]) -> str:
    return to_markdown([list(map(Cell, line)) for line in [header, *lines]])


def three_digits(value: float | None) -> str:
    return "" if value is None else f"{float(f'{value:.3g}'):,g}"


def _means(name: str, rules: Iterable[str], task: str | None = None) -> list[str]:
    ours = _experiment(name)
    return [ours.text(ours.estimate(rule, task)) if rule in ours.variants else "" for rule in rules]


def _suite() -> Suite:
    def scores(name: str) -> Scores:
        runs = [x for rule in SUITE_RULES for x in read("runs", experiment=name, rule=rule)]
        return _scores(measure_of(name), runs, "score")

    ranges = read_ranges(FOLDER / "suite.csv")
    return Suite.of_scores({name: scores(name) for name in ranges}, ranges)


def suite_points() -> str:
    return to_markdown(_suite().points.rows()[:-1])


def suite_mean() -> str:
    header, *_, mean, _ = _suite().points.rows()
    return to_markdown([header, mean])


def lead(points: Scores, ahead: str, behind: str, experiment: str | None) -> str:
    """Paired by seed, in one experiment or on the mean of all."""
    gap, margin = difference(*(points.estimate(x, experiment) for x in (ahead, behind)))
    return f"{gap:+.1f}" + ("" if margin is None else f" ± {margin:.1f}")


def suite_leads() -> str:
    points, (ours, *others) = _suite().points, SUITE_RULES
    lines = (
        [name or "mean", *(lead(points, ours, rule, name) for rule in others)]
        for name in [*points.tasks, None]
    )
    return text_table(["points", *(f"{ours} minus {rule}" for rule in others)], lines)


def suite_borrowing() -> str:
    """What pooling gains in each experiment, beside how much of the pool three rules take."""
    points, rules = _suite().points, SUITE_RULES[:3]

    def line(name: str) -> list[str]:
        weights = (read("weights", experiment=name, rule=rule) for rule in rules)
        means = (np.mean([float(row["weight"]) for row in own]) for own in weights)
        return [name, lead(points, "all", "none", name), *(f"{x:.2f}" for x in means)]

    header = ["experiment", "all minus none, in points", *(f"mean weight of {x}" for x in rules)]
    return text_table(header, map(line, points.tasks))


def suite_aggregates() -> str:
    return to_markdown(_suite().aggregates())


def beside_paper(*experiments: str) -> str:
    def theirs(name: str) -> str:
        stated = read("paper", experiment=name, measure=_experiment(name).measure, task="mean")
        means = {row["rule"]: row["value"].partition(" ")[0] for row in stated}
        return " / ".join(means.get(rule, "-") for rule in RULES) if means else ""

    header = ["experiment", *RULES, f"the paper's {' / '.join(RULES)}"]
    return text_table(header, ([x, *_means(x, RULES), theirs(x)] for x in experiments))


def other_rules(*experiments: str) -> str:
    rules = "cds_basic", "hipi", "skill"
    return text_table(["experiment", *rules], ([x, *_means(x, rules)] for x in experiments))


def rules_of(experiment: str) -> str:
    return to_markdown(_experiment(experiment).rows()[:-1])


def differences(*experiments: str) -> str:
    def gap(name: str, rule: str) -> str:
        ours = _experiment(name)
        lead, margin = difference(ours.estimate(RULES[0]), ours.estimate(rule))
        return f"{ours.number(lead)} ± {ours.number(margin or 0)}"

    header = ["experiment", *(f"{RULES[0]} minus {rule}" for rule in RULES[1:])]
    return text_table(header, ([x, *(gap(x, rule) for rule in RULES[1:])] for x in experiments))


def compute(*experiments: str) -> str:
    rows = [["experiment", "learner", "steps", "minutes a run", "episodes a task", "commit"]]
    for name in experiments:
        runs = read("runs", experiment=name)
        minutes = np.median([float(run["minutes"]) for run in runs])
        facts = runs[0]["learner"], f"{int(runs[0]['steps']):,}", f"{minutes:.1f}"
        rows.append([name, *facts, runs[0]["episodes"], runs[0]["commit"]])
    return text_table(rows[0], rows[1:])


def weights_by_distance(experiment: str) -> str:
    """The mean weight of the medium maze's squares, by the length of their route to the goal."""
    maze, bands = MAZES["medium"], {"0 to 1": 1, "2 to 3": 3, "4 to 5": 5, "6 to 7": 7, "more": 99}
    rows = [[Cell("cells from the goal"), *map(Cell, bands)]]
    tasks = grouped("task", read("maze", experiment=experiment, rule="cds"))
    for goal, (task, squares) in zip(maze.goals, tasks.items(), strict=True):
        values: dict[str, list[float]] = {band: [] for band in bands}
        for square in squares:
            cell = cell_at(np.array([square["x"], square["y"]], float))
            if cell in maze.cells():
                distance = len(maze.routes(cell, goal)[0]) - 1
                band = next(band for band, most in bands.items() if distance <= most)
                values[band].append(float(square["weight"]))
        rows.append(
            [Cell(task), *(Cell(f"{np.mean(x):.2f}" if x else "") for x in values.values())]
        )
    return to_markdown(rows)


def stored(name: str) -> str:
    """A CSV file as it stands."""
    rows = read(name)
    return text_table(rows[0], (row.values() for row in rows))


def _benchmark_cases(suite: str) -> dict[str, dict[str, float]]:
    return json.loads((FOLDER / f"benchmark-{suite}.json").read_text())["cases"]


def benchmark(*suites: str) -> str:
    """Figures down and cases across, or the other way round if the cases are many."""
    cases: dict[str, dict[str, float]] = {}
    for suite in suites:
        for name, figures in _benchmark_cases(suite).items():
            cases.setdefault(name, {}).update(figures)
    rows = [["", *cases]]
    for figure in dict.fromkeys(figure for case in cases.values() for figure in case):
        cells = (three_digits(case.get(figure)) for case in cases.values())
        rows.append([figure.replace("_", " "), *cells])
    lines = rows if len(cases) <= 3 else zip(*rows, strict=True)
    return to_markdown([list(map(Cell, line)) for line in lines])


TABLES: dict[str, Callable[..., str]] = {
    table.__name__: table
    for table in (
        *(beside_paper, other_rules, differences, compute),
        *(weights_by_distance, stored, benchmark),
        *(suite_points, suite_mean, suite_leads, suite_aggregates, suite_borrowing, rules_of),
    )
}
