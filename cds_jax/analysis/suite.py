"""Variants compared over several experiments, whose scores are put on one scale of points."""

import csv
import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cds_jax.analysis.page import Block, Section
from cds_jax.analysis.runs import Runs
from cds_jax.analysis.scores import Scores, scores_of
from cds_jax.analysis.statistics import (
    interquartile_mean,
    probability_of_improvement,
    stratified_bootstrap,
)
from cds_jax.analysis.tables import Cell, Rows
from cds_jax.errors import CdsError

Ranges = Mapping[str, tuple[float, float]]  # The scores worth 0 and 100 points, by experiment.
COLUMNS = ["experiment", "low", "high"]


def read_ranges(path: str | Path) -> Ranges:
    """From a CSV file with the columns experiment, low and high."""
    content = Path(path).read_bytes()
    try:
        lines = content.decode(json.detect_encoding(content)).strip("\ufeff\x1a").splitlines()
    except UnicodeError as error:
        raise CdsError(f"{path} is not Unicode text. Save it as UTF-8.") from error
    delimiter = max(",;\t", key=next(filter(str.strip, lines), "").count)
    records = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter))
    header, *rows = [row for row in records if any(row)] or [[]]
    header = [name.lower() for name in header]
    if not set(COLUMNS) <= set(header) or not rows:
        raise CdsError(f"{path} must start with the line {','.join(COLUMNS)} and list experiments.")
    ranges = {}
    for row in rows:
        try:
            name, low, high = map(dict(zip(header, row, strict=True)).__getitem__, COLUMNS)
            limits = float(low), float(high)
        except ValueError as error:
            message = f"In {path}, {row} does not match {header}, with numbers such as 0.5."
            raise CdsError(message) from error
        if name in ranges:
            raise CdsError(f"{path} lists the experiment {name!r} twice.")
        ranges[name] = limits
    return ranges


@dataclasses.dataclass(frozen=True)
class Suite:
    """`points` has an experiment in the place of each task."""

    points: Scores

    @classmethod
    def of_scores(cls, experiments: Mapping[str, Scores], ranges: Ranges) -> "Suite":
        if not experiments:
            raise CdsError("A suite needs at least one experiment.")
        first, seeds = next((name, own.seeds) for name, own in experiments.items())
        variants: dict[str, list[dict]] = {k: [{} for _ in own] for k, own in seeds.items()}
        for name, scores in experiments.items():
            low, high = ranges[name]
            if not 0 < high - low < math.inf:
                raise CdsError(f"In the suite, {name!r} needs high above low, not {low}, {high}.")
            if scores.seeds != seeds:
                raise CdsError(
                    f"The experiments of a suite need the same variants and seeds, but {first!r} "
                    f"has {dict(seeds)} and {name!r} has {dict(scores.seeds)}."
                )
            gain = 100 / (high - low)
            for label, runs in variants.items():
                own = scores.estimate(label)
                for run, x, variance in zip(runs, own.scores, own.episode_variances, strict=True):
                    run[name] = gain * (x - low), gain**2 * variance
        return cls(Scores("points", variants, seeds))

    @classmethod
    def of_runs(cls, experiments: Mapping[str, Runs], ranges: Ranges) -> "Suite":
        found = {}
        for name, runs in experiments.items():
            if (scores := scores_of(runs)) is None or not scores.ranks:
                raise CdsError(f"The runs of {name!r} have no episodes or estimates.")
            found[name] = scores
        return cls.of_scores(found, ranges)

    def _matrix(self, label: str) -> np.ndarray:
        return np.array([self.points.estimate(label, name).scores for name in self.points.tasks])

    def aggregates(self) -> Rows:
        """Each variant's interquartile mean, and the chance that the first variant beats it."""
        first, *_ = labels = list(self.points.variants)

        def cell(label: str, digits: int, value: float, low: float, high: float) -> Cell:
            several = len(self.points.variants[label]) > 1
            return Cell(f"{value:.{digits}f}" + f" [{low:.{digits}f}, {high:.{digits}f}]" * several)

        rows = [[Cell(x) for x in ("variant", "interquartile mean", f"P({first} is better)")]]
        for label in labels:
            ours, theirs = self._matrix(first), self._matrix(label)
            middle = cell(label, 1, *stratified_bootstrap(interquartile_mean, theirs))
            chance = cell(label, 2, *stratified_bootstrap(probability_of_improvement, ours, theirs))
            rows.append([Cell(label), middle, Cell("") if label == first else chance])
        return rows

    def sections(self) -> list[Section]:
        means = Block(table=self.points.rows(), points=self.points.verdicts())
        text = (
            "The interquartile mean leaves out the best and the worst quarter of all runs. The "
            "probability is that of one run beating another on a random experiment. Brackets hold "
            "95% intervals from resampling each experiment's seeds."
        )
        return [
            Section("points", "Points", [means], list(self.points.records())),
            Section("aggregates", "Aggregates", [Block(text=text, table=self.aggregates())]),
        ]
