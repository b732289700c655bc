import numpy as np

from cds_jax.learners.ascent import LONGEST_STEP, SlopeScale, ascent_step


def test_steps_follow_the_gradient_in_proportion_up_to_a_limit():
    slopes = np.array([[[0, 0], [3, 4], [0, 1], [-70, 0]]], "f4")
    scale = SlopeScale.create(1).update(slopes, np.array([[0, 1, 0, 0]], "f4"))
    expected = [[[0, 0], [0.6, 0.8], [0, 0.2], [-LONGEST_STEP, 0]]]
    np.testing.assert_allclose(ascent_step(slopes, scale.gain), expected, atol=1e-6)


def test_there_is_no_step_before_a_gradient_has_been_measured():
    assert not ascent_step(np.ones((2, 1, 3)), SlopeScale.create(2).gain).any()
