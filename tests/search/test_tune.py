import json

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.config import update
from cds_jax.evaluation.verdict import judge
from cds_jax.search.candidates import cloning, has_rewards, named, usual_candidates
from cds_jax.search.selection import choose_for, survivors
from cds_jax.storage.checkpoints import saved_steps
from tests.evaluation.test_verdict import findings
from tests.problems import Line, line_tasks, random_walks, tiny
from tests.processes import launch


def played(**returns):
    tasks = {name: {"return": x, "success": None, "episodes": 9} for name, x in returns.items()}
    return {"tasks": tasks, "return_errors": dict.fromkeys(returns, 1.0)}


def estimated(members, fitted=None, outside=0.0):
    own = findings(members, fitted, outside)
    return played(a=None) | {"estimate": {"tasks": {"a": json.loads(json.dumps(judge(own)))}}}


@pytest.mark.parametrize(
    "default, other, winner, reason",
    [
        (played(a=0), played(a=3), "other", "its return is 3, and the default's is 0"),
        (played(a=0), played(a=2), "default", "noise"),
        (estimated([0, 50]), estimated([10, 61]), "other", "35.5, and the default's is 25"),
        (estimated([0, 50]), estimated([61, 10]), "default", "noise"),
        (estimated([0, 0]), estimated([9, 9], fitted=-99), "default", "noise"),
        (estimated([0, 0]), estimated([9, 9], outside=0.9), "default", "noise"),
        (played(a=None), played(a=None), "default", "could tell"),
    ],
)
def test_the_default_stays_unless_another_is_shown_to_be_ahead(default, other, winner, reason):
    choice = choose_for("a", {"default": default, "other": other})
    assert choice.candidate == winner and reason in choice.reason


def test_the_largest_of_the_clear_gains_in_a_model_wins():
    members = {"default": [0, 0], "sure": [9, 9], "large": [70, 72], "unclear": [-99, 999]}
    assert choose_for("a", {k: estimated(x) for k, x in members.items()}).candidate == "large"


def test_cloning_is_a_candidate_unless_the_config_clones(tmp_path):
    tasks = line_tasks()[:1]
    cds.tune(tasks, tiny(eval__every=0), tmp_path, candidates=[])
    assert cds.load_policy(tmp_path / "learner=bc,sharing.rule=none/seed_0").step == 20
    assert not cloning(tasks, tiny(learner="bc"))


def test_finalists_complement_each_other():
    scores = {"default": (0, 0), "good": (9, 0), "alike": (8, 0), "niche": (-9, 3), "bad": (-1, -1)}
    summaries = {name: played(a=a, b=b) for name, (a, b) in scores.items()}
    assert survivors(summaries, 2) == ["default", "good", "niche"]


def test_candidates():
    config = cds.default_config()
    candidates = named(usual_candidates(config, can_share=False), config).values()
    assert [x.get("iql.inverse_temperature") for x in candidates] == [None, 0.5, 6.0]
    config.iql.inverse_temperature = 3.0
    assert list(named(usual_candidates(config, can_share=True), config)) == [
        *("default", "sharing.rule=all", "sharing.rule=none"),
        *("iql.inverse_temperature=0.75", "iql.inverse_temperature=12.0"),
    ]
    with pytest.raises(cds.CdsError, match="the same steps"):
        named([{"steps": 5}], config)


def test_clones_of_a_log_without_rewards_are_tuned_and_reported(tmp_path):
    log = {name: x for name, x in random_walks(0).items() if name != "rewards"}
    tasks = [cds.Task("a", log | {"actions": np.int64(log["actions"] > 0)})]
    config = update(cds.default_config(), {"steps": 10, "network.hidden": (8,)})
    assert not has_rewards(tasks, config)
    usual = usual_candidates(config, can_share=True, rewarded=False)
    assert usual == [{"sharing.rule": "all"}, {"flow.temperature": 0.0}, {"flow.chunk": 1}]
    summary = cds.tune(tasks, config, tmp_path, candidates=[])
    assert "could tell" in summary["choices"]["a"]["reason"]
    assert "hold choices" in cds.report(tmp_path, tasks).read_text()
    assert "action_distance" in (tmp_path / "report/scores.csv").read_text()


@pytest.mark.slow
def test_each_task_takes_its_own_best_and_the_workdir_serves_as_a_run(tmp_path, monkeypatch):
    """Untrained, the default stands still. Cloning its own log is right for only one task."""

    def task(name, direction):
        log = random_walks(0)
        log["actions"] = np.where(np.arange(2_000)[:, None] % 10, 2.0, -2.0)
        return cds.Task(name, log, lambda s, a, after: direction * a[:, 0], env=Line)

    tasks = [task("with", 1), task("against", -1)]
    config = tiny(iql__actor_rate=1e-9, iql__inverse_temperature=0.0, eval__every=0)
    config.action.infer = False  # Between the two logged levels, the policy could not stand still.
    monkeypatch.setattr("cds_jax.search.tune.FINALISTS", 1)
    monkeypatch.setattr("cds_jax.search.tune.cloning", lambda *_: [])
    candidates = [{"iql.actor_rate": 0.05}, {"iql.actor_rate": 1e-8}]
    summary = cds.tune(tasks, config, tmp_path, candidates=candidates)
    chosen = {task: own["candidate"] for task, own in summary["choices"].items()}
    assert chosen == {"with": "iql.actor_rate=0.05", "against": "default"}
    assert saved_steps(tmp_path / "iql.actor_rate=1e-08/seed_0") == [4]
    policy = cds.load_policy(tmp_path)
    assert policy([0.0], "with") > 1 > 0.5 > abs(policy([0.0], "against"))
    assert cds.evaluate(tmp_path, tasks)["tasks"] == summary["tasks"]
    choosing = json.loads((tmp_path / "default/seed_0/summary.json").read_text())
    assert choosing["tasks"]["against"]["return"] != summary["tasks"]["against"]["return"]
    assert cds.export(tmp_path, tmp_path / "policy.onnx") == ["with", "against"]
    assert "iql.actor_rate=0.05" in cds.report(tmp_path, use_data=False).read_text()
    with pytest.raises(cds.CdsError, match="same candidates"):
        cds.tune(tasks, config, tmp_path)


@pytest.mark.slow
def test_the_launcher_resumes(tmp_path):
    command = "tune", "--config=tests/problems.py", f"--workdir={tmp_path}", "--json"
    flag = "--candidate=network.hidden=4,4 sharing.rule=none"
    summary = json.loads(launch(*command, flag)[0])
    (other,) = tmp_path.glob("network*/seed_0")
    assert cds.load_policy(other).record.config.network.hidden == (4, 4)
    out, err = launch(*command, flag)
    assert json.loads(out) == summary and "3 of 3 runs are finished already" in err
