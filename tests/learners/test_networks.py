import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cds_jax.learners.layers import bfloat16_matmul, layer_norm_relu
from cds_jax.learners.networks import Architecture, Critics, TaskNetwork
from tests.compiling import quick_jit
from tests.learners.reference import ACTION, BATCH, KEY, STATE, TASKS


def shape(**changes):
    return Architecture(TASKS, STATE, ACTION, (8, 8), **{"layer_norm": False, **changes})


@pytest.mark.parametrize("separate", [False, True])
def test_one_task_can_be_asked_for_alone(separate):
    network = TaskNetwork(shape(separate=separate, fourier_inputs=(0, 2)), 4)
    params, same = quick_jit(network.init)(KEY), np.stack([BATCH.observations[0]] * TASKS)
    both = quick_jit(network)(params, same)
    assert np.abs(both[0] - both[1]).max() > 1e-3
    alone = quick_jit(network)(params, same[:1], None, np.array([1]))
    np.testing.assert_allclose(alone[0], both[1], atol=1e-6)


def test_separate_networks_share_no_weight():
    network = TaskNetwork(shape(separate=True), 1)
    first_task = quick_jit(jax.grad(lambda params: network(params, BATCH.observations)[0].sum()))
    for gradient in jax.tree.leaves(first_task(quick_jit(network.init)(KEY))):
        assert gradient[0].any() and not gradient[1].any()


def test_bfloat16_keeps_values_in_float32():
    full, half = Critics(shape()), Critics(shape(dtype="bfloat16"))
    params = quick_jit(full.init)(KEY)
    params["output"]["bias"] = np.array([[-400.25], [-400.75]], np.float32)
    inputs = params, BATCH.observations, BATCH.actions
    assert "bf16" in str(jax.make_jaxpr(half)(*inputs))
    np.testing.assert_allclose(quick_jit(half)(*inputs), quick_jit(full)(*inputs), atol=0.01)


def test_the_hand_written_backward_passes_agree_with_autodiff():
    x, kernel, cotangent = np.random.default_rng(0).normal(1, 2, (3, 16, 16)).astype("f4")

    def plain_norm(x):
        return jax.nn.relu((x - x.mean(-1, keepdims=True)) / jnp.sqrt(x.var(-1)[:, None] + 1e-5))

    def both_ways(function, *inputs):
        outputs, pull_back = jax.vjp(function, *inputs)
        return np.array([outputs, *pull_back(cotangent)])

    np.testing.assert_allclose(both_ways(layer_norm_relu, x), both_ways(plain_norm, x), atol=1e-5)
    # Factors that bfloat16 holds exactly give float32's results, which it could not hold.
    x, kernel, cotangent = (np.float32(a.astype(jnp.bfloat16)) for a in (x, kernel, cotangent))
    ours, theirs = both_ways(bfloat16_matmul, x, kernel), both_ways(jnp.matmul, x, kernel)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
