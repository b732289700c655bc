"""Logs that grow, and runs that are made again: what is held out, recorded and refused."""

import dataclasses
import hashlib
import json

import jax
import numpy as np
import onnx
import pytest

import cds_jax as cds
from cds_jax.data.held_out import Split
from cds_jax.data.prepared import MOST_TASKS
from cds_jax.data.relabel import fingerprint, relabel
from cds_jax.evaluation.record import RunRecord
from cds_jax.training.problem import check_data, prepare
from tests.problems import Line, random_walks, tiny

STEPS = 10  # Of each episode.
LOG = random_walks(0, 400)
LOG["rewards"] = -abs(LOG["next_observations"][:, 0])


def episodes(start, stop, log=LOG):
    return {name: column[STEPS * start : STEPS * stop].copy() for name, column in log.items()}


def held_out(log, config=None, **options):
    record = prepare([cds.Task("a", log)], None, config or tiny(), **options).record
    return record.data["a"].split


def test_an_episode_stays_on_its_side_as_the_log_grows_and_its_oldest_go():
    small, whole = held_out(episodes(0, 200)).episodes, held_out(LOG).episodes
    assert 10 < len(whole) < 30
    assert small == tuple(x for x in whole if x < 200)
    assert held_out(episodes(100, 400)).episodes == tuple(x - 100 for x in whole if x >= 100)
    assert held_out(LOG, tiny(data__seed=1)).episodes != whole


def test_a_log_of_few_episodes_holds_out_its_last_rows():
    assert held_out(episodes(0, 10)) == Split(tail=5)


@pytest.mark.parametrize("count", [10, 200])
@pytest.mark.parametrize("sign", ["prize", "bonus", "ending"])
def test_the_only_success_is_trained_on(sign, count):
    log = episodes(0, count)
    row = STEPS * (held_out(log).episodes or [count - 1])[0] + STEPS - 1
    if sign == "ending":
        log["terminals"][row] = True
    else:
        log["rewards"] *= sign == "bonus"
        log["rewards"][row] = 3
    twin = cds.Task("b", episodes(0, count))  # What it holds out is taken from the other too.
    table = prepare([cds.Task("a", log), twin], None, tiny(reward__normalize=False)).table
    own = slice(table.bounds[1])
    assert table.terminals[own, 0].any() if sign == "ending" else table.rewards[own, 0].max() == 3


@pytest.fixture(scope="module")
def parent(tmp_path_factory):
    """It trained on 200 episodes, with a split that its children will not share."""
    folder = tmp_path_factory.mktemp("parent")
    log = episodes(0, 200)
    np.savez(folder / "log.npz", **{k + "/x" * ("obs" in k): v for k, v in log.items()})
    tasks = [cds.Task("a", folder / "log.npz", skill="reach")]
    cds.train(tasks, tiny(steps=5, data__seed=7), folder / "run")
    return folder / "run", tasks


def test_nothing_that_an_ancestor_trained_on_is_held_out(parent, tmp_path):
    unseen = {*RunRecord.read(parent[0]).data["a"].held_out_episodes, *range(200, 400)}
    assert not set(held_out(LOG).episodes) <= unseen
    config = tiny(steps=5)
    cds.train([cds.Task("a", episodes(300, 400))], config, tmp_path / "1", start_from=parent[0])
    for steps in (5, 6):  # The second resumes, with the split that the first had.
        config.steps = steps
        cds.train([cds.Task("a", LOG)], config, tmp_path / "2", start_from=tmp_path / "1")
    held = RunRecord.read(tmp_path / "2").data["a"].held_out_episodes
    assert set(held) == set(held_out(LOG).episodes) & unseen


def test_a_parent_of_an_earlier_release_is_recognised_at_the_start_of_the_log():
    first = cds.load_dataset(episodes(0, 200))
    record = prepare([cds.Task("a", first)], None, tiny()).record
    drawn = np.random.default_rng(0).permutation(200) < 10
    table = relabel([cds.Task("a", first)], [first])
    old = dataclasses.replace(record, data={}, fingerprint=fingerprint(table, ~drawn.repeat(STEPS)))
    assert held_out(first, earlier=old).episodes == tuple(np.flatnonzero(drawn))
    fresh = held_out(LOG).episodes
    assert held_out(LOG, start=old).episodes == tuple(x for x in fresh if x >= 200 or drawn[x])
    assert held_out(episodes(1, 400), start=old) == Split()


def test_the_record_and_the_export_say_what_made_the_policy(parent, tmp_path):
    (folder, (task,)), record = parent, RunRecord.read(parent[0])
    digest = hashlib.sha256(task.data.read_bytes()).hexdigest()
    assert record.data["a"].files == {str(task.data): digest}
    cds.export(folder, tmp_path / "policy.onnx")
    props = onnx.load(tmp_path / "policy.onnx").metadata_props
    found = {entry.key: json.loads(entry.value) for entry in props}
    assert (found["run_id"], found["step"]) == (record.id, 5)
    assert found["observation_names"] == ["observations/x"]
    assert len(record.id) == 32


def test_a_change_to_a_held_out_episode_a_reward_or_a_skill_is_refused(parent):
    (folder, (task,)), record = parent, RunRecord.read(parent[0])
    check_data(record, [task], None, folder, "")
    log = cds.load_dataset(task.data)
    log.rewards[STEPS * record.data["a"].held_out_episodes[0]] += 0.1
    changes = [
        ({"data": log}, "differ for: a"),
        ({"reward": lambda s, a, after: a[:, 0]}, "differ for: a"),
        ({"skill": "push"}, "skill of task 'a': saved 'reach', given 'push'"),
    ]
    for change, message in changes:
        tasks = [dataclasses.replace(task, **change)]
        with pytest.raises(cds.CdsError, match=message):
            check_data(record, tasks, None, folder, "")
        if "reward" not in change:
            with pytest.raises(cds.CdsError, match=message):
                cds.train(tasks, record.config, folder)


def test_too_many_tasks_are_refused_before_any_data_is_read(tmp_path):
    tasks = [cds.Task(str(i), "absent.npz") for i in range(MOST_TASKS + 1)]
    with pytest.raises(cds.CdsError, match=f"at most {MOST_TASKS}"):
        cds.train(tasks, tiny(), tmp_path)


def test_a_reward_beyond_float32_is_named(tmp_path):
    class Lavish(Line):
        def step(self, action):
            return super().step(action)[0], 1e400, False, True, {}

    data = cds.load_dataset(LOG)
    stored = dataclasses.replace(data, rewards=np.where(np.arange(len(data)) == 7, 1e40, 0))
    attempts = {
        "row 7 has the reward 1e.40": cds.Task("a", stored),
        "function of task 'a' returned 1e.40": cds.Task("a", data, lambda *_: stored.rewards),
        "environment of task 'a' gave the reward inf": cds.Task("a", data, env=Lavish),
    }
    for message, task in attempts.items():
        with pytest.raises(cds.CdsError, match=message):
            cds.train([task], tiny(steps=5), tmp_path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("size, scale", [(1e-42, 1.0), (1.0, 1e40)])
def test_a_scaling_beyond_float32_is_named(size, scale, tmp_path):
    task = cds.Task("a", random_walks(0), lambda x, action, after: size * after[:, 0])
    with pytest.raises(cds.CdsError, match="overflows float32"):
        cds.train([task], tiny(reward__scale=scale), tmp_path)


def test_a_loaded_policy_has_nothing_left_to_compile(parent):
    policy = cds.load_policy(parent[0])
    with jax.no_tracing():
        assert policy({"x": [0.5]}).shape == (1,)
