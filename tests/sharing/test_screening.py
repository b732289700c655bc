"""Screening and selection, on logs of a point whose useful part is known."""

import dataclasses
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cds_jax as cds
from cds_jax.data.likeness import returns_to_go
from cds_jax.data.sampler import REFUSED, TAKEN, UNDECIDED
from cds_jax.data.stretches import chances_alike
from cds_jax.sharing import Sharing, Values
from cds_jax.training.problem import prepare
from tests.problems import make_config

STEPS = 40


def log(gains, seed=0, efforts=1, ripple=0):
    """A controller steers a point to the origin. An episode's gain is that of its motor."""
    random, gains = np.random.default_rng(seed), np.array(gains, float)[:, None]
    states, actions = [random.uniform(-1, 1, (len(gains), 2))], []
    for _ in range(STEPS):
        wanted = np.sign(gains) * np.reshape(efforts, (-1, 1)) * -states[-1]
        wanted += ripple * np.abs(wanted[:, ::-1]) * np.sin(3 * states[-1][:, ::-1])
        actions.append(wanted + random.normal(0, 0.2, wanted.shape))
        states.append(states[-1] + 0.05 * gains * actions[-1])
    states, actions = np.stack(states, axis=1), np.stack(actions, axis=1)
    return {
        "observations": states[:, :-1].reshape(-1, 2),
        "actions": actions.reshape(-1, 2),
        "next_observations": states[:, 1:].reshape(-1, 2),
        "timeouts": np.arange(1, len(gains) * STEPS + 1) % STEPS == 0,
    }


GAINS = [1 if i % 10 == 3 else -1 for i in range(100)]
TASK, POOL = cds.Task("home", log([1] * 6)), log(GAINS, seed=1)
REWARDED = dataclasses.replace(TASK, reward=lambda _, __, after: -np.abs(after).sum(axis=1))
DEFAULT = {"learner": "iql", "sharing.rule": "auto", "data.held_out": 0.0}
CLONING = {"learner": "bc", "sharing.rule": "screen", "data.held_out": 0.0, "flow.chunk": 1}


def stored(folder, tasks, pool=None):
    prepare(tasks, pool, make_config(CLONING | {"sharing.rule": "all"})).record.write(folder)
    return folder


def test_returns_stop_at_the_end_of_each_episode():
    found = returns_to_go(np.array([1.0, 2, 4, 8, 16]), np.array([0, 0, 1, 0, 1], bool), 0.5)
    np.testing.assert_allclose(found, [3, 4, 4, 16, 16])


def test_weak_evidence_adds_up_to_find_stretches_within_episodes():
    rows, random = np.arange(20_000), np.random.default_rng(0)
    own, ends = rows < 2_000, rows % 400 == 399
    useful = own | (rows % 400 // 40 == rows // 400 % 10)
    scores = useful[:, None] + random.normal(size=(len(rows), 2))
    assert np.mean((chances_alike(scores, ends, own) > 0.5) == useful) > 0.98
    assert chances_alike(random.normal(size=scores.shape), ends, own) is None


def test_a_pool_like_the_own_data_is_kept_whole():
    alike = log([1] * 50, seed=1)
    table = prepare([TASK], alike, make_config(CLONING)).table
    assert table.screened.min() == TAKEN and table.pool_draws is None
    assert prepare([REWARDED], alike, make_config(DEFAULT)).table.screened is None  # As `match`.


def test_the_same_behaviour_is_taken_however_far_it_is_from_the_goal():
    data = cds.load_dataset(log([0.1] * 300))
    is_near = np.abs(data.observations[::STEPS]).sum(axis=1).repeat(STEPS) < 0.8
    tasks = [dataclasses.replace(REWARDED, data=data.select(is_near))]
    table = prepare(tasks, data.select(~is_near), make_config(DEFAULT)).table
    assert (table.screened[is_near.sum() :] == TAKEN).all()
    contrary = prepare(tasks, log([0.1] * 200, 1, efforts=-1), make_config(DEFAULT)).table
    assert contrary.screened is None or (contrary.screened == TAKEN).mean() < 0.05


def test_with_a_critic_only_other_dynamics_are_refused():
    useful = np.repeat(GAINS, STEPS) > 0
    found = prepare([REWARDED], POOL, make_config(DEFAULT)).table.screened[-len(useful) :, 0]
    assert ((found == REFUSED) != useful).all()


def test_what_helps_to_predict_the_own_actions_is_taken_and_the_rest_left_open():
    task = dataclasses.replace(REWARDED, data=log([0.1] * 12, ripple=2))  # Each sees a small patch.
    useful, pool = np.repeat(GAINS * 3, STEPS) > 0, log([0.1] * 300, 1, GAINS * 3, ripple=2)
    table = prepare([task], pool, make_config(DEFAULT)).table
    found = table.screened[-len(useful) :, 0]
    assert np.mean(found == np.where(useful, TAKEN, UNDECIDED)) > 0.95
    rows = table.sample_rows(jax.random.PRNGKey(0), 0, 1_000)
    assert 0.75 < np.mean(table.screened[rows, 0] == TAKEN) < 0.95


def test_values_are_matched_only_among_the_undecided_transitions():
    own, sharing = jnp.linspace(0, 1, 32), Sharing("screen")
    screened = jnp.repeat(jnp.array([[UNDECIDED, UNDECIDED, TAKEN, REFUSED]]), 32, axis=1)
    for offset, matched in ((0, 1), (-5, 0)):
        q = jnp.concatenate([own, own + offset, own - 5 - offset, own - 5 - offset])[None]
        values = Values(q, q, q[None], q > 0, screened)
        weights = sharing.weigh(values, 32, sharing.init(1), jax.random.PRNGKey(0))[0]
        np.testing.assert_allclose(weights.reshape(4, -1).mean(1), [1, matched, 1, 0], atol=0.05)


def test_tasks_of_other_machines_get_no_weight_from_each_other():
    tasks = [cds.Task(str(i), log([gain] * 10, i)) for i, gain in enumerate([1, 1, -1])]
    weights = prepare(tasks, None, make_config(CLONING)).table.screened.reshape(3, -1, 3)
    expected = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(weights.mean(axis=1), expected, atol=0.25)


def test_a_clone_of_the_screened_pool_steers_the_right_way(tmp_path):
    settings = CLONING | {"network.hidden": (16, 16), "action.relative": False, "bc.rate": 1e-2}
    seen = {}
    config = make_config(settings, steps=300, eval__episodes=0)
    cds.train([TASK], config, tmp_path, pool=POOL, on_metrics=lambda _, x: seen.update(x))
    assert seen["weight/home/from/(pool)"] > 0.8  # The rest is seldom drawn.
    states = np.random.default_rng(0).uniform(-0.6, 0.6, (50, 2))
    assert np.abs(cds.load_policy(tmp_path)(states) + states).mean() < 0.12
    assert (cds.sharing_weights(tmp_path, POOL, "home") == (np.repeat(GAINS, STEPS) > 0)).all()
    (tmp_path / "screened.npz").write_bytes(b"PK")
    with pytest.raises(cds.CdsError, match="damaged"):
        cds.sharing_weights(tmp_path, POOL, "home")


def test_select_finds_the_useful_tenth(tmp_path):
    rows = np.arange(100 * STEPS, dtype="i4")  # Readers differ in the type of these.
    pool = dataclasses.replace(cds.load_dataset(POOL), source_rows=rows)
    selection = cds.select(stored(tmp_path, [TASK], pool), [TASK], "home", pool=pool)
    assert list(selection.chosen().values()) == [list(range(6)), list(range(3, 100, 10))]
    assert "do not follow from its actions" in str(selection.episodes["reason"].to_pylist())
    with pytest.raises(cds.CdsError, match="home"):
        cds.select(tmp_path, [TASK], "hom")


def test_an_episode_that_runs_backwards_is_not_selected(tmp_path):
    data = log([1] * 20)
    before, actions, after = (data[x][:STEPS][::-1].copy() for x in list(data)[:3])
    for name, values in zip(data, (after, actions, before), strict=False):
        data[name] = np.concatenate([values, data[name][STEPS:]])
    tasks = [cds.Task("home", data)]
    (chosen,) = cds.select(stored(tmp_path, tasks), tasks, "home").chosen().values()
    assert chosen == list(range(1, 20))


def test_pushing_against_a_wall_is_no_fault(tmp_path):
    random = np.random.default_rng(0)
    pushes, path = random.uniform(-1, 1, (20, 150)), [random.uniform(-1, 1, 150)]
    for push in pushes:
        path.append(np.clip(path[-1] + 0.2 * push, -1, 1))
    columns = {"observations": path[:-1], "actions": pushes, "next_observations": path[1:]}
    data = {name: np.transpose(x).reshape(-1, 1) for name, x in columns.items()}
    tasks = [cds.Task("home", data | {"timeouts": np.arange(3_000) % 20 == 19})]
    episodes = cds.select(stored(tmp_path, tasks), tasks, "home").episodes
    assert np.mean(episodes["selected"]) > 0.99


def test_the_command_names_every_frame_of_a_lerobot_folder(tmp_path):
    data, ids = log([1] * 7 + [0] + [1] * 12), 100 + 2 * np.arange(20)
    columns = {
        "observation.state": list(np.float32(data["observations"])),
        "action": list(np.float32(data["actions"])),
        "episode_index": np.repeat(ids, STEPS),
        "frame_index": np.tile(np.arange(STEPS), 20),
    }
    features = {
        k: {"dtype": str(x[0].dtype), "shape": x[0].shape or [1]} for k, x in columns.items()
    }
    for name in ("data", "meta"):
        (tmp_path / "robot" / name).mkdir(parents=True)
    pq.write_table(pa.table(columns), tmp_path / "robot/data/0.parquet")
    info = {"codebase_version": "v3.0", "features": features, "total_episodes": 20}
    (tmp_path / "robot/meta/info.json").write_text(json.dumps(info))
    task = f"cds.Task('a/b', {str(tmp_path / 'robot')!r})"
    (tmp_path / "mine.py").write_text(f"import cds_jax as cds\nget_tasks = lambda _: [{task}]")
    config = make_config(CLONING, domain=str(tmp_path / "mine.py"))
    prepare([cds.Task("a/b", tmp_path / "robot")], None, config).record.write(tmp_path / "run")
    before = sorted((tmp_path / "robot").rglob("*"))

    command = ["-m", "cds_jax", "select", f"--workdir={tmp_path}/run", "--task=a/b", "--rlinf=v1"]
    printed = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert f"--dataset.episodes='[{','.join(map(str, np.delete(ids, 7)))}]'" in printed.stdout
    folder = tmp_path / "run/selection-a%2Fb"
    assert pq.read_table(folder / "episodes.parquet")["episode_index"][-1].as_py() == ids[7]
    labels = pq.read_table(folder / "0/meta/advantages_v1.parquet")
    assert all((labels[x].to_numpy() == columns[x]).all() for x in ("episode_index", "frame_index"))
    positive = labels["advantage"].to_numpy().reshape(20, STEPS)
    assert not positive[7].any() and positive.mean() == pytest.approx(0.3 * 19 / 20, abs=0.01)
    assert sorted((tmp_path / "robot").rglob("*")) == before
