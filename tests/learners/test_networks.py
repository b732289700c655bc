import jax
import numpy as np
import pytest

from cds_jax.learners.networks import Architecture, Critics, TaskNetwork
from tests.compiling import quick_jit
from tests.learners.reference import ACTION, BATCH, KEY, STATE, TASKS


def shape(**changes):
    return Architecture(TASKS, STATE, ACTION, (8, 8), **changes)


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
