import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.sharing import Temperature, sharing_margin

OWN, SHARED = jnp.array([[1.0, 2, 3, 4, 5]]), jnp.array([[8.0, 3, -7]])


def test_worked_case_inside_a_callers_jit():
    weights = jax.jit(lambda shared, own: cds.cds_weights(shared, own, 50, 10.0))(SHARED, OWN)
    np.testing.assert_allclose(weights, [[0.6225, 0.5, 0.2689]], atol=5e-5)


def test_weights_carry_no_gradient():
    gradients = jax.grad(lambda *q: cds.cds_weights(*q, 50, 10.0).sum(), (0, 1))(SHARED, OWN)
    assert not any(gradient.any() for gradient in gradients)


@pytest.mark.parametrize("precision", ["bfloat16", "tensorfloat32", "highest"])
def test_close_values_keep_their_gap(precision):
    shared, own = jnp.array([[-400.25]]), jnp.full((1, 4), -400.75)
    with jax.default_matmul_precision(precision):
        assert sharing_margin(shared, own, 50) == 0.5
        # A CPU never rounds, so also make sure that there is no product to round.
        assert "dot_general" not in str(jax.make_jaxpr(cds.cds_weights)(shared, own, 50.0, 1.0))


def test_temperature_is_a_running_mean_of_sizes():
    temperature = Temperature.create(2).update(jnp.array([[-4.0, 2], [-30, -10]]), 0.5)
    np.testing.assert_allclose(temperature.value(), [3, 20])
    temperature = temperature.update(jnp.array([[6.0, 6], [-20, -20]]), 0.5)
    np.testing.assert_allclose(temperature.value(), [(0.25 * 3 + 0.5 * 6) / 0.75, 20])
    np.testing.assert_allclose(temperature.value(10, 15), [10, 15])


def test_temperature_stays_positive():
    assert Temperature.create(1).update(jnp.zeros((1, 3))).value() > 0
