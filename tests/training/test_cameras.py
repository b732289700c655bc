"""From a log with cameras to a policy that takes raw frames, through either encoder."""

import dataclasses
import shutil

import jax
import numpy as np
import onnxruntime
import pytest

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.cameras import Camera
from cds_jax.learners import LEARNERS
from cds_jax.sharing import RULES
from cds_jax.training.problem import prepare
from cds_jax.training.step import Trainer
from tests.cameras import SHAPES, STEPS, Cues, cue_log, observe
from tests.data.readers.test_cameras import lerobot
from tests.evaluation.test_server import client_of, serving
from tests.test_docs import code_in
from tools.gpu.logs import write_resnet

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:openpi_client")

CUES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
SEEN = observe(CUES, [0, 1, 2, 3])


@pytest.fixture(scope="module")
def make_config(tmp_path_factory):
    path = write_resnet(tmp_path_factory.mktemp("weights") / "resnet.safetensors")
    tiny = {"steps": 200, "batch_size": 16, "network.hidden": (32, 32), "learner": "bc"}
    tiny |= {"encoder.path": path, "encoder.size": 16, "encoder.features": 4, "encoder.shift": 1}
    return lambda **changes: update(
        cds.default_config(), tiny | {name.replace("__", "."): x for name, x in changes.items()}
    )


@pytest.fixture(scope="module", params=["frozen", pytest.param("small", marks=pytest.mark.slow)])
def run(request, make_config, tmp_path_factory):
    workdir, config = tmp_path_factory.mktemp("run"), make_config(encoder__kind=request.param)
    summary = cds.train([cds.Task("obey", cue_log(), env=Cues)], config, workdir)
    return workdir, summary, cds.load_policy(workdir)


def test_the_policy_learns_what_only_the_cameras_show(run):
    _, summary, policy = run
    assert summary["mean"]["return"] > 0.9 * STEPS  # Blind, it would get a quarter.
    assert np.sign(policy(SEEN)).tolist() == CUES.tolist()
    one = {key: x[1] for key, x in SEEN.items()}
    assert np.sign(policy.controller()(one)).tolist() == [1, -1]
    for wrong, said in [
        ({"top": one["top"] / 255}, "'top' is float64"),
        ({"wrist": one["top"]}, r"must be uint8 \(24, 40, 3\)"),
        ({"top": None}, "has no 'top'"),
        ({"clock": None}, "has no 'clock'"),
        ({"top": SEEN["top"]}, "not equally many"),
    ]:
        with pytest.raises(cds.CdsError, match=said):
            policy(one | wrong)


def test_named_episodes_are_replayed_with_their_frames_but_no_return_is_estimated(run):
    tasks = [cds.Task("obey", cue_log())]
    for own in cds.evaluate(run[0], tasks, episodes=[0, 1])["action_errors"]["obey"].values():
        assert own["policy"] < own["last_action"] / 2
    with pytest.raises(cds.CdsError, match="state observations only"):
        cds.estimate(lambda x, task: x, tasks)


def test_the_export_holds_the_encoder(run, tmp_path):
    cds.export(run[0], tmp_path / "policy.onnx")
    inputs = {"observations": SEEN["clock"], "task": np.zeros(4, np.int64)}
    inputs |= {key: SEEN[key] for key in SHAPES}
    actions = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(["actions"], inputs)[0]
    np.testing.assert_allclose(actions, run[2](SEEN), atol=1e-3)


def test_the_server_takes_frames_under_the_logs_keys(run):
    policy, one = run[2], {key: x[2] for key, x in SEEN.items()}
    with serving(policy) as port, client_of(port) as client:
        assert client.get_server_metadata()["cameras"]["wrist"] == [24, 40, 3]
        with pytest.raises(RuntimeError, match="has no 'wrist'"):
            client.infer({"top": one["top"], "clock": one["clock"]})
        served = client.infer(one | {"seed": 3})["actions"]
    np.testing.assert_allclose(served, policy.controller(seed=3).draw(one), atol=1e-5)


def test_a_run_resumes_without_the_weights_file_but_not_with_other_frames(
    run, make_config, tmp_path
):
    workdir, log = shutil.copytree(run[0], tmp_path / "run"), cue_log()
    config = make_config(encoder__kind=run[2].record.config.encoder.kind, encoder__path="gone")
    again = cds.train([cds.Task("obey", log, env=Cues)], config, workdir)
    assert again["mean"] == run[1]["mean"]
    other = dataclasses.replace(log, cameras=cue_log(seed=1).cameras)
    with pytest.raises(cds.CdsError, match="not those that"):
        cds.train([cds.Task("obey", other, env=Cues)], config, workdir)


def test_sharing_weights_follow_the_frames_of_each_row(make_config, tmp_path):
    logs = [cue_log(i, obeys=False, has_state=False, episodes=4) for i in range(2)]
    config = make_config(learner="iql", sharing__rule="cds", steps=2, encoder__features=2)
    cds.train([cds.Task(str(i), x) for i, x in enumerate(logs)], config, tmp_path)
    log = dataclasses.replace(logs[1], actions=np.ones_like(logs[1].actions))
    weights = cds.sharing_weights(tmp_path, log, "0")
    shown = np.hstack([x[log.frames[:, 0]].reshape(len(log), -1) for x in log.cameras.values()])
    alike = (shown[:, None] == shown).all(axis=-1)
    np.testing.assert_array_equal(np.abs(weights[:, None] - weights) < 1e-7, alike)
    with pytest.raises(cds.CdsError, match="are none, but the run's are top"):
        cds.sharing_weights(tmp_path, dataclasses.replace(log, cameras={}, frames=None), "0")


def test_batches_show_the_frames_of_their_rows_and_functions_see_only_the_state(make_config):
    def reward(states, actions, outcomes):
        assert states.shape[1] == outcomes.shape[1] == 1
        return states[:, 0]

    logs = [dataclasses.replace(cue_log(seed), rewards=None) for seed in (0, 1)]
    tasks = [cds.Task(name, log, reward) for name, log in zip("ab", logs, strict=True)]
    config = make_config(encoder__kind="small", data__held_out=0.0)
    table = prepare(tasks, None, config).table
    rows = table.sampler(None)(np.random.default_rng(0), np.arange(50) % 2 == 1)
    assert ((rows >= len(logs[0])) == np.add.outer([0, 1], np.arange(50)) % 2).all()
    batch = table.gather(rows, 0.9, steps=2)
    tops = np.concatenate([log.cameras["top"][log.frames] for log in logs])
    lasts = np.minimum(rows + 1, rows // STEPS * STEPS + STEPS - 1)
    np.testing.assert_array_equal(batch.observations.image[..., :3], tops[rows, 0])
    np.testing.assert_array_equal(batch.next_observations.image[..., :3], tops[lasts, 1])


def test_training_adds_noise_to_the_features_and_not_to_the_state(make_config, monkeypatch):
    problem = prepare([cds.Task("obey", cue_log())], None, make_config(encoder__noise=0.5))
    trainer, seen = Trainer.create(problem.record.config, problem.table, [None]), []
    batch = jax.jit(trainer.gather)(problem.table, np.arange(160)[None])

    def begin_update(learner, state, batch, key):
        seen.extend([batch.observations, batch.next_observations])
        raise InterruptedError

    monkeypatch.setattr(type(trainer.learner), "begin_update", begin_update)
    with pytest.raises(InterruptedError):
        trainer.learn(trainer.first_state(0), batch)
    noise = np.subtract(seen, [batch.observations, batch.next_observations])
    np.testing.assert_allclose(noise.std(axis=(0, 1, 2)), [0] + [0.5] * 8, atol=0.06)


def test_tasks_need_the_same_cameras(make_config, tmp_path):
    other = dataclasses.replace(log := cue_log(), cameras={"top": Camera(SHAPES["top"])})
    with pytest.raises(cds.CdsError, match=r"cameras of task 'b' are top \(16 x 16\), but"):
        cds.train([cds.Task("a", log), cds.Task("b", other)], make_config(), tmp_path)


@pytest.mark.parametrize(
    "learner, rule",
    [
        pytest.param(*pair, marks=[pytest.mark.slow] * (pair != ("iql", "cds")))
        for pair in [*((x, "cds") for x in LEARNERS), *(("iql", x) for x in RULES if x != "cds")]
    ],
)
def test_an_update_traces_with_the_small_encoder(make_config, learner, rule):
    tasks = [cds.Task(str(i), cue_log(i, obeys=False), skill="one") for i in range(2)]
    config = make_config(encoder__kind="small", learner=learner, sharing__rule=rule)
    problem = prepare(tasks, None, config)
    trainer = Trainer.create(problem.record.config, problem.table, ["one"] * 2).for_stream()
    batch = problem.table.gather(np.zeros((2, 16), int), 0.9, trainer.backup_steps)
    state = jax.eval_shape(trainer.init, 0)
    after, metrics = jax.eval_shape(trainer.learn, state, batch)
    assert jax.tree.structure(after) == jax.tree.structure(state) and "loss/critic" in metrics


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner, kind", [("iql", "frozen"), ("iql", "small"), ("cql", "small"), ("qtopt", "small")]
)
def test_rewards_alone_teach_a_policy_without_a_state(make_config, tmp_path, learner, kind):
    """The logged actions are random, so the critics have to read the cameras."""
    tasks = [cds.Task(str(i), cue_log(i, obeys=False, has_state=False)) for i in range(2)]
    config = make_config(learner=learner, encoder__kind=kind, steps=600, backup_steps=1)
    summary = cds.train(tasks, update(config, {"discount": 0.5}), tmp_path)
    assert np.isfinite(summary["mean"]["bellman_error"])
    assert np.sign(cds.load_policy(tmp_path)(SEEN, "1")).tolist() == CUES.tolist()


@pytest.mark.slow
def test_the_tutorial_goes_from_a_folder_to_a_served_policy(make_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lerobot(tmp_path / "lerobot/folder", version=3)
    local, client = code_in("docs/cameras.md").split("from openpi_client")
    local = local.replace("cds.default_config()", "tiny")
    exec(local, names := {"tiny": make_config(steps=2)})
    with serving(cds.load_policy("runs/robot")) as port:
        exec("from openpi_client" + client.replace("8000", str(port)), names)
        names["client"]._ws.close()
    np.testing.assert_allclose(names["chunk"][0], names["action"], atol=1e-5)
