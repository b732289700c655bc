"""Which closer looks a run takes, on logs whose crowds are known."""

import numpy as np

import cds_jax as cds
from cds_jax.training.problem import prepare
from tests.problems import make_config


def task(name, states):
    actions = np.random.default_rng(1).uniform(-1, 1, (len(states), 1))
    log = {"obs": states, "action": actions, "rewards": actions[:, 0]}
    return cds.Task(name, log | {"terminals": np.ones(len(states))})


def scaling(*tasks, **settings):
    return prepare(tasks, None, make_config({}, **settings)).record.scaling


def seen(found, states):
    return np.asarray(found.spaces.zoom(found.scale_observations(np.float32(states))))


def carried(rows=2_000):
    """A hand, a box with a wider range that it holds in a third of the rows, and noise."""
    random = np.random.default_rng(0)
    states = random.uniform(-1, 1, (rows, 3)) * [1, 3, 1] + [5, 4, 0]
    states[::3, 1] = states[::3, 0] + random.normal(0, 0.01, len(states[::3]))
    return states


def test_two_positions_that_often_meet_get_a_zoom_on_their_gap():
    found = scaling(task("a", carried()))
    assert [(zoom.column, zoom.other) for zoom in found.zooms] == [(0, 1)]
    here, there, apart = seen(found, [[4.2, 4.2, 0], [5.8, 5.8, 0], [5.0, 4.9, 0]])[:, 0]
    assert abs(here - there) < 0.01 and abs(here) < 0.2 and apart > 1


def test_a_narrow_task_gets_a_zoom_on_its_range():
    random = np.random.default_rng(0)
    expert = random.normal([0.5, 0], [0.01, 1], (500, 2))
    found = scaling(task("learner", random.normal(size=(2_000, 2))), task("expert", expert))
    assert [zoom.column for zoom in found.zooms] == [0]
    assert abs(seen(found, expert).mean()) < 0.1 and 0.8 < seen(found, expert).std() < 1


def test_unrelated_or_resting_columns_get_none():
    random = np.random.default_rng(0)
    states = random.normal(size=(2_000, 4))
    states[::2, :2] = 0
    assert scaling(task("a", states)).zooms == ()


def test_only_the_default_learners_zoom_unless_asked():
    tasks = [task("a", carried())]
    assert scaling(*tasks, observation__zoom=False).zooms == ()
    assert scaling(*tasks, learner="cql").zooms == ()
    assert scaling(*tasks, learner="cql", observation__zoom=True).zooms


def test_zooms_are_stored_inherited_and_exported(tmp_path):
    config = make_config({"steps": 20, "network.hidden": (16,)})
    cds.train([task("a", carried())], config, tmp_path / "old")
    cds.train([task("a", carried(3_000))], config, tmp_path / "new", start_from=tmp_path / "old")
    old, new = (cds.load_policy(tmp_path / x).record.scaling.zooms for x in ("old", "new"))
    assert old == new and len(old) == 1
    cds.export(tmp_path / "new", tmp_path / "policy.onnx")  # It checks itself against the policy.
