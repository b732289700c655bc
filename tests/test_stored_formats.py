"""Files of format version 1. They must open in every later release, so never remake them."""

import json
import shutil

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.cache import read_dataset, recipe_folder
from cds_jax.domains.pickplace.collect import _recipe
from tests.pixels import random_tries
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


def test_a_run_with_a_setting_that_is_gone_opens_and_names_it(tmp_path):
    workdir = shutil.copytree(STORED / "cql", tmp_path / "run")
    record = json.loads((workdir / "config.json").read_text())
    record["config"]["cql"]["backup_entropy"] = True
    (workdir / "config.json").write_text(json.dumps(record))
    with pytest.warns(cds.CdsWarning, match="cql.backup_entropy=True.*takes False") as caught:
        policy = cds.load_policy(workdir)
    assert len({str(x.message) for x in caught if x.category is cds.CdsWarning}) == 1
    assert "backup_entropy" not in policy.record.config.cql


def test_image_shards_open_whole_and_their_run_gives_the_same_actions():
    episodes = list(cds.load_images(STORED / "images").episodes())
    lossless, lossy = episodes[:6], episodes[6:]
    for exact, rough, original in zip(lossless, lossy, random_tries(0, 6), strict=True):
        np.testing.assert_array_equal(exact.images, original.images)
        np.testing.assert_allclose(rough.actions, original.actions, 1e-6)
        assert np.abs(rough.images.astype(int) - original.images).mean() < 5
        assert exact.successes == rough.successes == original.successes
    actions = cds.load_policy(STORED / "qtopt")(episodes[0].images, "blue")
    np.testing.assert_allclose(actions, np.load(STORED / "qtopt" / "actions.npy"), atol=1e-3)


def test_shards_that_the_first_release_collected_online_keep_their_folder():
    recipe = _recipe(cds.load_config("pickplace:paper"))
    assert recipe_folder("pickplace", recipe).name == "pickplace-6ab6e9dd72"
