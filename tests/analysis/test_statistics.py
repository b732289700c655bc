import csv
import io

import numpy as np
import pytest
from scipy import stats

from cds_jax.analysis.divergence import Gaussians, gaussian_kl, weighted_divergence
from cds_jax.analysis.scores import Scores
from cds_jax.analysis.statistics import Estimate, difference
from cds_jax.analysis.tables import Cell, to_csv, to_markdown
from cds_jax.evaluation.summary import success_variance


def test_an_interval_by_hand():
    assert Estimate([1.0, 2.0, 3.0]).margin == pytest.approx(4.303 / 3**0.5, abs=1e-3)
    assert Estimate([1.0]).margin is None
    assert Estimate([0.5], [success_variance(0.5, 96)]).margin == pytest.approx(0.098, abs=1e-3)


def test_seeds_that_agree_by_luck_keep_the_noise_of_their_episodes():
    assert Estimate([1.0] * 3, [success_variance(1.0, 50)] * 3).margin > 0.02


def test_a_difference_is_welchs():
    first, second = [5.0, 7.0, 6.5], [1.0, 4.0, 2.0, 0.0]
    gap, margin = difference(Estimate(first), Estimate(second))
    interval = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    assert (gap - margin, gap + margin) == pytest.approx(interval)


def test_runs_with_the_same_seeds_are_paired():
    first, second, seeds = [5.0, 7.0, 9.5], [4.0, 6.2, 8.0], (0, 1, 2)
    gap, margin = difference(Estimate(first, seeds=seeds), Estimate(second, seeds=seeds))
    interval = stats.ttest_rel(first, second).confidence_interval()
    assert (gap - margin, gap + margin) == pytest.approx(interval)
    assert difference(Estimate(first, seeds=seeds), Estimate(second, seeds=(3, 4, 5)))[1] > gap


def test_one_seed_is_shown_without_an_interval():
    scores = Scores("success", {"cds": [{"t": (0.5, 0.01)}]})
    assert scores.text(scores.estimate("cds")) == "50.0%"


def test_verdicts_say_whether_a_difference_is_beyond_noise():
    seeds = {
        "cds": [0.8, 0.82, 0.84],
        "all": [0.5, 0.52, 0.54],
        "none": [0.7, 0.85, 1],
        "hipi": [0],
    }
    scores = Scores("success", {k: [{"t": (x, 0.0)} for x in v] for k, v in seeds.items()})
    beyond, within, alone = scores.verdicts()
    assert beyond == "cds is 30.0 points ahead of all, which is beyond noise (± 4.5)."
    assert within.startswith("cds is 3.0 points behind none, which is within noise")
    assert "one seed cannot tell" in alone
    assert [cell.bold for cell in scores.rows()[1]] == [False, False, False, True, False]


def test_text_stays_text_and_numbers_stay_numbers():
    names = ["=1+1", "+a", "-a", "@a", " =a", "\tb", 'a,"b"\n', "<b>x</b>"]
    rows = list(csv.reader(io.StringIO(to_csv({"task": name, "score": -1.5} for name in names))))
    assert [row[0] for row in rows[1:]] == [f"'{name}" for name in names[:6]] + names[6:]
    assert {row[1] for row in rows[1:]} == {"-1.5"}
    line = to_markdown([[Cell("<b>x</b>"), Cell("a|b\n*c*"), Cell("_lift_can")]]).splitlines()[0]
    assert line == r"| &lt;b&gt;x&lt;/b&gt; | a\|b \*c\* | \_lift_can |"


def test_kl_by_hand():
    p, q = Gaussians(np.zeros(2), np.zeros(2)), Gaussians(np.array([1.0, 0]), np.log([2.0, 1]))
    assert gaussian_kl(p, q) == pytest.approx(np.log(2) + (1 + 1) / 8 - 0.5)


def test_the_divergence_follows_the_weights_on_gaussians():
    """Own actions are N(s / 2, 0.2^2), like the policy's. Borrowed ones lie 0.6 higher."""
    random, shares = np.random.default_rng(0), np.array([0.0, 0.25, 1.0])
    states, borrowed = random.uniform(-1, 1, (3, 20_000, 1)), np.arange(20_000) % 2
    actions = states / 2 + 0.6 * borrowed[:, None] + random.normal(0, 0.2, states.shape)
    weights = np.where(borrowed, shares[:, None], 1.0)
    policy = Gaussians(states[:, :2_000] / 2, np.full((3, 2_000, 1), np.log(0.2)))

    mass = shares / (1 + shares)
    variance = 0.04 + 0.36 * mass * (1 - mass)
    expected = 0.5 * (np.log(variance / 0.04) + (0.04 + (0.6 * mass) ** 2) / variance - 1)
    measured = weighted_divergence(policy, states, actions, weights)
    np.testing.assert_allclose(measured, expected, atol=0.02)
