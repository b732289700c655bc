"""A small batch, and the networks once more in plain NumPy."""

import jax
import numpy as np

from cds_jax.data.sampler import Batch
from cds_jax.learners import make_learner
from tests.problems import tiny

TASKS, ROWS, STATE, ACTION = 2, 8, 3, 2
RANDOM = np.random.default_rng(0)
KEY = jax.random.PRNGKey(1)
WEIGHTS = RANDOM.random((TASKS, ROWS), np.float32)
BATCH = Batch(
    observations=RANDOM.standard_normal((TASKS, ROWS, STATE), np.float32),
    actions=RANDOM.uniform(-0.9, 0.9, (TASKS, ROWS, ACTION)).astype(np.float32),
    rewards=RANDOM.standard_normal((TASKS, ROWS), np.float32),
    next_observations=RANDOM.standard_normal((TASKS, ROWS, STATE), np.float32),
    discounts=0.99 * (RANDOM.random((TASKS, ROWS)) < 0.8).astype(np.float32),
    sources=np.zeros((TASKS, ROWS), np.int32),
)


def shaken_learner(**changes):
    """A learner and a state in which no two networks agree and none is near zero."""
    learner = make_learner(tiny(**changes), TASKS, STATE, ACTION, on_one_cpu=True)
    random = np.random.default_rng(1)

    def draw(path, leaf):
        if "optimizer" in jax.tree_util.keystr(path) or leaf.dtype != np.float32:
            return np.zeros(leaf.shape, leaf.dtype)
        return random.normal(0, 0.4, leaf.shape).astype(np.float32)

    return learner, jax.tree.map_with_path(draw, jax.eval_shape(learner.init, KEY))


def network(params, states, actions=None):
    one_hot = np.broadcast_to(np.eye(TASKS)[:, None], (*states.shape[:2], TASKS))
    x = np.concatenate([states, one_hot], -1) @ params["input"]["kernel"] + params["input"]["bias"]
    if actions is not None:
        x = x + actions @ params["action"]["kernel"]
    for name in ("hidden_1", "output"):
        x = np.maximum(x, 0) @ params[name]["kernel"] + params[name]["bias"]
    return x


def q_values(params, states, actions):
    members = [jax.tree.map(lambda x, i=i: x[i], params) for i in range(2)]
    return np.stack([network(member, states, actions)[..., 0] for member in members])


def gaussian(params, states):
    outputs = network(params, states)
    return outputs[..., :ACTION], np.exp(np.clip(outputs[..., ACTION:], -5, 2))


def log_normal(x, mean, std):
    return (-0.5 * ((x - mean) / std) ** 2 - np.log(std * np.sqrt(2 * np.pi))).sum(-1)


def log_squashed(raw, mean, std):
    return log_normal(raw, mean, std) + 2 * np.log(np.cosh(raw)).sum(-1)


def noise(key, *leading):
    return np.asarray(jax.random.normal(key, (*leading, TASKS, ROWS, ACTION)), float)
