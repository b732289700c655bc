"""Logs of machines that are known to be alike or to differ."""

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.relabel import relabel
from cds_jax.evaluation.assumptions import Regression, same_dynamics


def log_of(step, seed, size=1, episodes=150, starts=(-1, 1)):
    random = np.random.default_rng(seed)
    path, actions = (
        [random.uniform(*starts, (episodes, size))],
        random.uniform(-1, 1, (20, episodes, 1)),
    )
    for action in actions:
        path.append(step(path[-1], action, random))
    parts = (np.concatenate(np.swapaxes(x, 0, 1)) for x in (path[:-1], actions, path[1:]))
    columns = dict(zip(("obs", "actions", "next_obs"), parts, strict=True))
    return cds.load_dataset(columns | {"timeouts": np.arange(20 * episodes) % 20 == 19})


def regression_of(*logs):
    tasks = [
        cds.Task(str(i), log, lambda x, action, after: after[:, 0]) for i, log in enumerate(logs)
    ]
    table = relabel(tasks, logs)
    return Regression(table, np.ones(table.sizes[0], bool))


def cart(gain=0.2, slope=0.0, noise=0.0):
    return lambda x, a, random: np.clip(
        x + gain * a + slope + random.normal(0, noise, x.shape), -1, 1
    )


@pytest.mark.parametrize(
    "ours, theirs, size",
    [
        (cart(), cart(gain=-0.2), 1),
        (cart(), cart(gain=0.15), 1),
        (cart(), cart(slope=0.03), 1),
        (cart(), cart(noise=0.08), 1),
        (cart(noise=0.1), cart(gain=0.1, noise=0.1), 2),
        (cart(), cart(gain=-0.2), 8),
    ],
)
def test_logs_agree_only_with_those_of_the_same_machine(ours, theirs, size):
    logs = log_of(ours, 0, size, episodes=30), log_of(theirs, 1, size), log_of(ours, 2, size)
    same = same_dynamics(regression_of(*logs), coarse=size > 4)
    assert same.astype(int).tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]


@pytest.mark.parametrize("coarse", [False, True])
def test_logs_that_never_meet_are_borrowed_only_where_states_lie_far_apart(coarse):
    logs = (log_of(cart(0.01), 0, starts=(low, low + 0.2)) for low in (-0.8, 0.6))
    assert same_dynamics(regression_of(*logs), coarse)[0, 1] == coarse
