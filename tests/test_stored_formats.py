"""Files of format version 1. They must open in every later release, so never remake them."""

import shutil

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.cache import read_dataset
from tests.processes import ROOT

STORED = ROOT / "tests" / "stored" / "v1"


def stored_tasks():
    data = read_dataset(STORED / "dataset.npz")
    return [cds.Task("left", data), cds.Task("right", data)]


def test_a_dataset_opens_whole():
    data = read_dataset(STORED / "dataset.npz")
    assert (len(data), data.num_episodes) == (30, 3)
    np.testing.assert_array_equal(data.rewards, np.arange(30))


@pytest.mark.parametrize("learner", ["cql", "iql", "brac"])
def test_a_run_gives_the_same_actions(learner):
    expected = np.load(STORED / learner / "actions.npy")
    actions = cds.load_policy(STORED / learner)([[-0.5], [0.5]], "right")
    np.testing.assert_allclose(actions, expected, atol=1e-5)


def test_a_run_resumes(tmp_path):
    workdir = shutil.copytree(STORED / "iql", tmp_path / "run")
    config = cds.load_policy(workdir).record.config
    config.steps += 1
    assert cds.train(stored_tasks(), config, workdir)["step"] == 11
