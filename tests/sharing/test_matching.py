import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from cds_jax.sharing import Sharing, Values
from cds_jax.sharing.matching import rising_ratio

MATCH, OWN, BORROWED, BATCHES = Sharing("match"), 64, 256, 300
RANDOM = np.random.default_rng(0)


def values_of(q):
    return Values(q, q, q[None], q > 0)


@jax.jit
def counted(batches, importance):
    def count(state, q):
        weights, state, _ = MATCH.weigh(values_of(q), OWN, state, None, importance)
        return state, weights

    return jax.lax.scan(count, MATCH.init(1), batches)


def weights_at(probes, centres, importance=1.0, unit=1.0):
    """Own values are standard normal. Borrowed ones are too, each around one of `centres`."""
    batches = np.random.default_rng(0).normal(size=(BATCHES, 1, OWN + BORROWED))
    batches[..., OWN:] += np.resize(centres, BORROWED)
    state, weights = counted(unit * batches, np.resize(importance, (1, OWN + BORROWED)))
    assert (weights[..., :OWN] == 1).all()
    return np.asarray(MATCH.weigh_afterwards(values_of(unit * np.array([probes])), state))[0]


def test_the_ratio_is_scipys_isotonic_regression():
    own, borrowed = RANDOM.random((2, 20, 12)) + 0.01
    fits = [isotonic_regression(x / y, weights=y).x for x, y in zip(own, borrowed, strict=True)]
    np.testing.assert_allclose(rising_ratio(own, borrowed), fits, rtol=1e-4)


@pytest.mark.parametrize("centre", [0.0, 3.0])
def test_data_as_good_as_the_tasks_own_or_better_is_taken_whole(centre):
    assert weights_at([-3, -1, 0, 2], [centre]).min() > 0.85


def test_some_low_values_are_left_out_and_the_rest_is_kept():
    low, *rest = weights_at([-10, -1, 0, 2], [-10, 0, 0, 0, 0])
    assert low < 0.1 and min(rest) == 1


def test_nothing_is_borrowed_from_data_that_is_mostly_worse():
    assert not weights_at([-10, -1, 0, 2], [-10, -10, -10, 0]).any()


def test_borrowing_fades_between_the_two():
    assert weights_at([1], [-10] * 3 + [0] * 5)[0] == pytest.approx(0.5, abs=0.08)


def test_worse_data_gets_the_ratio_of_the_two_densities():
    probes = np.array([-1.2, -0.8, 0.5])
    expected = np.minimum(np.exp(0.5 * probes + 0.125), 1)
    np.testing.assert_allclose(weights_at(probes, [-0.5]), expected, rtol=0.15)


def test_a_source_that_is_drawn_too_often_counts_by_its_importance():
    assert weights_at([-10], [-10, 0])[0] < 0.05
    assert weights_at([-10], [-10, 0], importance=[1e-3, 1.0])[0] > 0.85


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_units_of_q_do_not_matter(unit):
    probes = [-2, -1, 0]
    np.testing.assert_allclose(weights_at(probes, [-1], unit=unit), weights_at(probes, [-1]), 0.01)


def test_equal_values_and_a_batch_without_borrowed_rows_get_weights_of_one():
    for own in (4, 8):
        state = MATCH.init(1)
        weights, state, _ = MATCH.weigh(values_of(np.zeros((1, 8))), own, state, None)
        np.testing.assert_allclose(weights, 1)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(state))
