"""`train` through the Python API: what it leaves, how it resumes, and what it refuses."""

import dataclasses
import errno
import hashlib
import json
import shutil

import filelock
import gymnasium
import numpy as np
import orbax.checkpoint as ocp
import pytest
from tensorboardX.proto.event_pb2 import Event

import cds_jax as cds
from cds_jax.storage.checkpoints import saved_steps
from cds_jax.storage.metrics import read_metrics
from tests.problems import Line, line_tasks, random_walks, tiny
from tests.processes import assert_same_state


def config(**changes):
    return tiny(learner="cql", **changes)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    cds.train(line_tasks(), config(), workdir)
    return workdir


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def test_the_workdir_holds_the_record_logs_and_summary(finished):
    record = json.loads((finished / "config.json").read_text())
    assert record["format_version"] == 3 and record["config"]["learner"] == "cql"
    assert "jax" in record["versions"] and len(record["fingerprint"]) == 64

    rows = read_metrics(finished)
    assert [row["step"] for row in rows] == [5, 10, 10, 15, 20, 20]
    logged = {
        "loss/critic",
        "q/left",
        "threshold/left",
        "temperature/right",
        "weight/left/from/right",
    }
    assert logged <= rows[0].keys()

    events, tags = next(finished.glob("events.out.tfevents.*")).read_bytes(), set()
    while events:
        size = int.from_bytes(events[:8], "little")
        tags |= {value.tag for value in Event.FromString(events[12 : 12 + size]).summary.value}
        events = events[16 + size :]
    assert logged | {"eval/return"} <= tags

    summary = json.loads((finished / "summary.json").read_text())
    assert summary["step"] == 20 and summary["tasks"]["left"]["episodes"] == 2
    assert summary["best"]["mean"]["return"] == max(rows[2]["eval/return"], rows[5]["eval/return"])
    del summary["best"]
    before = contents(finished)
    assert cds.evaluate(finished, line_tasks()) == summary
    assert contents(finished) == before


def test_twenty_steps_equal_ten_a_restart_and_ten(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cds.train(line_tasks(), config(steps=10), "relative")
    # What a kill during a save and during a log write would leave.
    (tmp_path / "relative/checkpoints/15.orbax-checkpoint-tmp/state").mkdir(parents=True)
    with open("relative/metrics.jsonl", "a") as log:
        log.write('{"step": 15, "loss/critic": 1.0}\n{"step": 2')
    cds.train(line_tasks()[::-1], config(log__profile=True), "relative")
    assert_same_state(finished, tmp_path / "relative", 20)
    ours, theirs = (read_metrics(folder) for folder in (finished, tmp_path / "relative"))
    assert [row["step"] for row in ours] == [row["step"] for row in theirs]
    assert list(tmp_path.glob("relative/profile/**/*.xplane.pb"))


@pytest.mark.slow
def test_seeds_in_one_program_are_the_runs_that_they_would_be_alone(finished, tmp_path):
    cds.train(line_tasks(), config(seeds=(0, 7), steps=10), tmp_path)
    shutil.rmtree(tmp_path / "seed_7/checkpoints/10")  # As if killed between two seeds' saves.
    result = cds.train(line_tasks(), config(seeds=(0, 7)), tmp_path)
    assert result["seeds"][0]["mean"] != result["seeds"][7]["mean"]
    assert_same_state(finished, tmp_path / "seed_0", 20, tolerance=1e-4)
    assert cds.train(line_tasks(), config(seed=7, steps=25), tmp_path / "seed_7")["step"] == 25


def test_conflicting_settings_and_data_are_refused(copy):
    before = contents(copy)
    with pytest.raises(cds.CdsError) as refusal:
        cds.train(line_tasks(), config(seed=1, sharing__rule="all", eval__episodes=9), copy)
    assert "seed: saved 0, given 1" in str(refusal.value)
    assert "sharing.rule: saved 'cds', given 'all'" in str(refusal.value)
    assert "eval" not in str(refusal.value).split("\n", 1)[1]
    left, right = line_tasks()
    with pytest.raises(cds.CdsError, match="data or the reward functions are not those"):
        cds.train([left, dataclasses.replace(right, reward=left.reward)], config(), copy)
    with pytest.raises(cds.CdsError, match=r"tasks: saved \['left', 'right'\], given \['left'\]"):
        cds.train([left], config(), copy)
    with pytest.raises(cds.CdsError, match="at step 20 already"):
        cds.train(line_tasks(), config(steps=10), copy)
    with filelock.FileLock(copy / ".lock"), pytest.raises(cds.CdsError, match="Another process"):
        cds.train(line_tasks(), config(), copy)
    assert contents(copy) == before


@pytest.mark.parametrize("harm", ["cut", "flipped", "no header"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_stays_whole(copy, harm):
    """All data files are harmed, since Orbax may leave one that nothing refers to."""
    if harm == "no header":
        shutil.rmtree(copy / "checkpoints/20/header")
    else:
        for path in (copy / "checkpoints/20/state").rglob("d/*"):
            data = path.read_bytes()
            rest = b"" if harm == "cut" else bytes(len(data[100:2_100])) + data[2_100:]
            path.write_bytes(data[:100] + rest)
    before = contents(copy)
    with pytest.raises(cds.CdsError, match=r"20 is damaged.*go on from step 15"):
        cds.train(line_tasks(), config(steps=30), copy)
    assert contents(copy) == before
    assert cds.load_policy(copy, 15).step == 15


def test_missing_damaged_and_newer_records_are_named(copy):
    path = copy / "config.json"
    path.write_text(path.read_text().replace('"format_version": 3', '"format_version": 99'))
    with pytest.raises(cds.CdsError, match="format version 99, from a newer"):
        cds.load_policy(copy)
    path.write_text("{")
    with pytest.raises(cds.CdsError, match=r"config\.json is damaged"):
        cds.train(line_tasks(), config(), copy)
    path.unlink()
    with pytest.raises(cds.CdsError, match=r"no config\.json"):
        cds.train(line_tasks(), config(), copy)


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path):
    wild = tiny(iql__critic_rate=1e5, target_rate=1.0, steps=200, checkpoint__every=1)
    with pytest.raises(
        cds.CdsError, match=r"diverged.*not finite.*checkpoint of step \d+ is whole"
    ):
        cds.train(line_tasks(), wild, tmp_path)
    assert np.isfinite(cds.load_policy(tmp_path)([0.0], "left")).all()
    assert not (tmp_path / "summary.json").exists()


def test_a_failed_last_save_is_an_error(copy, monkeypatch):
    async def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ocp.JsonCheckpointHandler, "_save_fn", full_disk)
    with pytest.raises(cds.CdsError, match=r"Could not save a checkpoint.*No space left"):
        cds.train(line_tasks(), config(steps=25), copy)
    assert not (copy / "summary.json").exists()
    assert cds.load_policy(copy).step == 20


def test_the_latest_checkpoints_and_the_best_are_kept(tmp_path):
    class Worsening(Line):
        resets = 0

        def reset(self, **options):
            Worsening.resets += 1
            return super().reset(**options)

        def step(self, action):
            return *super().step(action)[:4], {"success": Worsening.resets <= 4}

    summary = cds.train(line_tasks(Worsening), config(steps=40, checkpoint__keep=2), tmp_path)
    assert saved_steps(tmp_path) == [10, 35, 40]
    assert cds.load_policy(tmp_path, "best").step == summary["best"]["step"] == 10
    assert (summary["mean"]["success"], summary["best"]["mean"]["success"]) == (0, 1)


def test_the_best_checkpoint_is_scored_on_other_episodes_than_those_that_chose_it(finished):
    def seeds_played(step):
        seeds = []

        class Noting(Line):
            def reset(self, *, seed=None, options=None):
                seeds.append(seed)
                return super().reset(seed=seed)

        cds.evaluate(finished, line_tasks(Noting), step=step)
        return set(seeds)

    assert len(seeds_played("best") - seeds_played(None)) == 4


def test_the_checkpoint_is_on_disk_before_a_simulator_runs(finished, tmp_path):
    class Crashing(Line):
        def step(self, action):
            raise ConnectionError(saved_steps(tmp_path))

    with pytest.raises(ConnectionError, match=r"\[5, 10\]"):
        cds.train(line_tasks(Crashing), config(), tmp_path)
    cds.train(line_tasks(), config(), tmp_path)
    assert_same_state(finished, tmp_path, 20)


def test_without_a_simulator_it_reports_held_out_measures(tmp_path):
    logged = {**random_walks(0), "rewards": np.arange(2_000.0)}
    summary = cds.train([cds.Task("=1+1", logged)], tiny(), tmp_path, pool=random_walks(1))
    scores = summary["tasks"]["=1+1"]
    assert scores["return"] is None and "not returns" in summary["note"]
    # An untrained policy does about nothing, and the log is uniform on [-1, 1] once scaled.
    assert scores["action_distance"] == pytest.approx(3**-0.5, rel=0.15)
    assert scores["bellman_error"] == pytest.approx(1.5, abs=0.7)
    assert "weight/=1+1/from/(pool)" in read_metrics(tmp_path)[0]
    with pytest.raises(cds.CdsError, match="no environment"):
        cds.evaluate(tmp_path)


def test_bad_tasks_fail_before_training(tmp_path):
    class Wide(Line):
        def __init__(self):
            super().__init__()
            self.observation_space = gymnasium.spaces.Box(-1, 1, (105,))

    left = line_tasks()[0]
    refusals = {
        "observations 105 wide, but the data's are 1 wide": line_tasks(Wide),
        "cannot make 'Absent-v0'": line_tasks("Absent-v0"),
        "'left' is taken": [left, left],
        "one or more": [],
    }
    for message, tasks in refusals.items():
        with pytest.raises(cds.CdsError, match=message):
            cds.train(tasks, tiny(), tmp_path)
    with pytest.raises(cds.CdsError, match="'left' has none"):
        cds.train([dataclasses.replace(left, skill=None)], tiny(sharing__rule="skill"), tmp_path)
    assert not contents(tmp_path)
