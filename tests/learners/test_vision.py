import flax.linen as nn
import jax
import numpy as np
import pytest

from cds_jax.learners.layers import LAYER_NORM_EPSILON
from cds_jax.learners.qtopt import in_chunks
from cds_jax.learners.vision import NormReluPool
from tests.compiling import quick_jit


def test_pooling_first_gives_the_values_and_gradients_of_pooling_last():
    random = np.random.default_rng(0)
    x, slopes = (
        random.standard_normal(shape, np.float32) for shape in [(2, 7, 8, 4), (2, 3, 3, 4)]
    )
    params = {"scale": np.float32([1, -2, 0.5, -0.1]), "bias": np.float32([0, 1, -0.5, 0.2])}

    def plain(params, x):
        norm = nn.LayerNorm(LAYER_NORM_EPSILON, reduction_axes=(1, 2, 3))
        return nn.max_pool(nn.relu(norm.apply({"params": params}, x)), (3, 3), (3, 3), "SAME")

    def with_gradients(function):
        def both(params, x):
            value, pull_back = jax.vjp(function, params, x)
            return value, pull_back(slopes)

        return jax.tree.leaves(quick_jit(both)(params, x))

    ours = with_gradients(lambda params, x: NormReluPool(3).apply({"params": params}, x))
    for found, expected in zip(ours, with_gradients(plain), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("tries", [3, 8, 9])
def test_chunks_give_each_action_its_own_score(tries):
    actions = np.random.default_rng(0).standard_normal((2, tries, 3), np.float32)

    def score(chunk):
        assert chunk.shape[1] <= 4
        return chunk.sum(axis=-1) * np.float32([[1], [10]])

    scores = quick_jit(lambda actions: in_chunks(score, actions, 4))(actions)
    np.testing.assert_allclose(scores, actions.sum(axis=-1) * [[1], [10]], atol=1e-5)
