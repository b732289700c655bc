import numpy as np
import pytest

import cds_jax as cds
from cds_jax.analysis.scores import Scores
from cds_jax.analysis.statistics import (
    interquartile_mean,
    probability_of_improvement,
    stratified_bootstrap,
)
from cds_jax.analysis.suite import Suite, read_ranges

FIRST = np.array(
    [[90, 70, 85, 60, 95], [20, 35, 30, 30, 10], [55, 50, 80, 65, 45], [100, 100, 96, 100, 92]]
)
SECOND = np.array(
    [[60, 75, 70, 40, 80], [30, 25, 5, 15, 20], [50, 62, 58, 70, 40], [100, 90, 100, 84, 88]]
)


def test_aggregates_agree_with_rliable():
    """The expected values are what rliable 1.2.0 gave for these scores."""
    middle = stratified_bootstrap(interquartile_mean, FIRST)
    chance = stratified_bootstrap(probability_of_improvement, FIRST, SECOND)
    assert (middle[0], chance[0]) == pytest.approx((69.2, 0.68))
    assert middle[1:] == pytest.approx((61.5, 77.2), abs=0.5)
    assert chance[1:] == pytest.approx((0.505, 0.84), abs=0.015)


def scores(measure, **variants):
    seeds = {label: list(range(len(own))) for label, own in variants.items()}
    return Scores(measure, {k: [{"t": (x, 0.0)} for x in v] for k, v in variants.items()}, seeds)


def test_experiments_count_alike_whatever_their_units():
    experiments = {
        "maze": scores("success", cds=[0.9, 0.5], none=[0.7, 0.3]),
        "walk": scores("return", cds=[600, 1_000], none=[600, 1_000]),
    }
    suite = Suite.of_scores(experiments, {"maze": (0, 1), "walk": (200, 1_200)})
    assert suite.points.estimate("cds").scores == pytest.approx([65, 65])
    assert suite.points.verdicts() == [
        "cds is 10.0 points ahead of none, which is beyond noise (± 0.0, paired by seed)."
    ]
    _, ours, theirs = suite.aggregates()
    assert ours[1].text.startswith("65.0 [") and theirs[2].text.startswith("0.62 [")


def test_a_missing_seed_and_an_empty_range_are_named():
    whole, short = scores("return", cds=[1, 2]), scores("return", cds=[1])
    with pytest.raises(cds.CdsError, match="same variants and seeds"):
        Suite.of_scores({"a": whole, "b": short}, {"a": (0, 1), "b": (0, 1)})
    with pytest.raises(cds.CdsError, match="'a' needs high above low"):
        Suite.of_scores({"a": whole}, {"a": (1, 1)})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ranges_are_read_by_column_name(tmp_path, encoding):
    (tmp_path / "s.csv").write_text("High; experiment; low\r\n\r\n1.5;a,b;-2\r\n", encoding)
    assert read_ranges(tmp_path / "s.csv") == {"a,b": (-2, 1.5)}


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "must start"),
        ("a,0", "does not match"),
        ("a,0,x", "numbers"),
        ("a,0,1\na,0,2", "twice"),
    ],
)
def test_a_bad_suite_file_names_its_fault(tmp_path, text, cause):
    (tmp_path / "s.csv").write_text(f"experiment,low,high\n{text}")
    with pytest.raises(cds.CdsError, match=cause):
        read_ranges(tmp_path / "s.csv")
