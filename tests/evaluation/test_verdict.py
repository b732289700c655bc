"""Verdicts from given findings, the intervals of trials, and the arithmetic of returns."""

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.evaluation.estimate import load_table
from cds_jax.evaluation.evidence import Evidence, time_allowed
from cds_jax.evaluation.trials import Trials, adjusted, assisted_interval, trial_returns
from cds_jax.evaluation.verdict import Findings, Values, in_words, judge
from cds_jax.storage.migrations import upgrade_estimate


def findings(members, fitted=None, outside=0.0, **changes):
    """The log earns 0, and so does its clone."""
    policy = Values(members, np.mean(members) if fitted is None else fitted, outside)
    plain = Findings(policy, Values([0, 0], 0, 0), 0, 10, 400, 0, 0.5, 10, 100, [-999, 999])
    return plain._replace(**changes)


@pytest.mark.parametrize(
    "found, verdict, doubt",
    [
        (findings([9, 9]), "better", None),
        (findings([-9, -9]), "worse", None),
        (findings([9, 9], clone=Values([9, 9], 9, 0)), "not shown", None),
        (findings([9, 9], miss=-50), "not shown", "miss"),
        (findings([9, 9], fitted=-99), "not shown", "methods"),
        (findings([-20, 38]), "not shown", "disagreement"),
        (findings([9, 9], outside=0.9), "not shown", "leaves_data"),
    ],
)
def test_each_sign_of_error_can_silence_a_verdict(found, verdict, doubt):
    own = judge(found)
    assert own["verdict"] == verdict and own["doubts"] == [doubt] * bool(doubt)
    assert verdict in in_words("a", own)


def test_nothing_lies_outside_what_the_rewards_allow():
    own = judge(findings([40, 60], logged=-30, bounds=[-100, 0]))
    assert own["value"] == own["interval"][1] == max(own["members"]) == 0
    assert own["gain"] == own["gain_interval"][1] == 30


def test_it_says_how_many_trials_would_settle_it():
    """A gain of 7 takes (2.8 * 10 / 7) ** 2 = 16 trials, and one more for the log's own noise."""
    own = judge(findings([7, 7], miss=50))
    assert own["trials_needed"] == 17 and "About 17 real episodes" in in_words("a", own)
    assert judge(findings([0.5, 0.5]))["trials_needed"] is None


@pytest.mark.parametrize("guess, width", [(0, 0.9), (30, 1.2)])
def test_trials_cover_the_truth_whatever_the_guess_and_a_good_one_narrows_them(guess, width):
    samples = np.random.default_rng(0).normal(size=(1_500, 10))
    means, errors = samples.mean(axis=1), samples.std(axis=1, ddof=1) / np.sqrt(10)
    ends = np.array([assisted_interval(*x, 9, guess, 0.1) for x in zip(means, errors, strict=True)])
    assert np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) == pytest.approx(0.95, abs=0.015)
    assert np.mean(np.ptp(ends, axis=1) / (2 * 2.262 * errors)) < width


def test_lucky_starts_are_discounted():
    """Each trial earns 1 more than predicted, from starts worth 20 ± 0.5 more than usual."""
    predictions = np.array([10.0, 20, 30])
    assert adjusted(Trials(predictions + 1, predictions), 0, 0.5)[:2] == pytest.approx((1, 0.5))


def test_an_episode_that_ends_by_itself_says_nothing_of_the_time_limit():
    lengths, timed_out = np.array([1, 2, 3, 3]), np.array([False, True, True, True])
    np.testing.assert_allclose(time_allowed(lengths, timed_out, 9), [1, 1, 2 / 3])


def test_what_a_short_trial_did_not_see_widens_its_interval():
    def log(episodes, steps):
        rows = np.arange(episodes * steps)
        columns = {"obs": rows[:, None] * 1.0, "next_obs": rows[:, None] + 1.0, "reward": rows % 2}
        return cds.load_dataset(
            columns | {"action": np.sin(rows), "timeouts": rows % steps == steps - 1}
        )

    task = cds.Task("a", log(40, 4))
    table, features, _ = load_table(None, [task], None, {})
    evidence = Evidence(table, features, 0, task, 0.5, np.ones(1, bool))
    np.testing.assert_allclose(evidence.bounds()[:, 0], [0, 1.875])
    for steps, earned, unseen in ((4, 0.625, 0), (2, 0.5 + 0.1875, 0.1875)):
        _, returns, rest = trial_returns(task, evidence, log(3, steps))
        assert [*returns, rest] == pytest.approx([earned] * 3 + [unseen])


def test_a_stored_estimate_of_an_earlier_release_claims_nothing():
    own = upgrade_estimate({"value": 3, "logged_value": 1, "reliable": True, "reason": None})
    assert (own["verdict"], own["reliable"]) == ("not shown", False)
    assert "Estimate again" in in_words("a", own)
