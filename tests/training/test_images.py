"""Training on streamed images, in one process and in two."""

import dataclasses
import shutil
import signal

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.storage.checkpoints import saved_steps
from cds_jax.storage.metrics import read_metrics
from cds_jax.storage.paths import as_path
from tests.pixels import SIZE, dot_tasks, tiny_pixels, write_dots
from tests.problems import line_tasks
from tests.processes import ROOT, assert_same_state, finish, two_hosts, wait_for_checkpoint


@pytest.fixture(scope="module")
def dots(tmp_path_factory):
    return write_dots(tmp_path_factory.mktemp("dots"))


@pytest.fixture(scope="module")
def run(dots, tmp_path_factory):
    """Without environments, and broken in the middle."""
    workdir, tasks = tmp_path_factory.mktemp("run"), dot_tasks(dots, env=None)
    cds.train(tasks, tiny_pixels(steps=10), workdir)
    return workdir, cds.train(tasks[::-1], tiny_pixels(stream__threads=3), workdir)


@pytest.mark.slow
def test_a_resumed_seed_ends_like_one_of_two_that_train_together(dots, run, tmp_path):
    cds.train(dot_tasks(dots, env=None), tiny_pixels(seeds=(1, 0)), tmp_path)
    assert_same_state(run[0], tmp_path / "seed_0", 20, tolerance=1e-4)
    with pytest.raises(AssertionError):
        assert_same_state(run[0], tmp_path / "seed_1", 20, tolerance=1e-4)


def test_tasks_without_an_environment_get_held_out_measures(run):
    assert 0 < run[1]["tasks"]["red"]["bellman_error"] < 1
    logged = next(row for row in read_metrics(run[0]) if "q/red" in row)
    assert 0 <= logged["share_waiting_for_data"] <= 1 and 0 < logged["weight/red/from/blue"] < 1


def test_the_policy_takes_one_image_or_many_and_refuses_others(run, tmp_path):
    policy = cds.load_policy(run[0])
    images = np.random.default_rng(0).integers(256, size=(3, SIZE, SIZE, 3), dtype=np.uint8)
    actions = policy({"image": images}, "blue")
    assert actions.shape == (3, 2) and set(actions[:, 1]) <= {-1, 1}
    np.testing.assert_allclose(policy(images[2], "blue"), actions[2], atol=1e-5)
    for wrong in (images / 255, images[:, :5], {"pixels": images}):
        with pytest.raises(cds.CdsError, match=r"'image'.* uint8 \(12, 12, 3\)"):
            policy(wrong, "blue")
    with pytest.raises(cds.CdsError, match="no ONNX form"):
        cds.export(run[0], tmp_path / "policy.onnx")


def test_what_cannot_work_is_refused_before_training(dots, tmp_path):
    red, blue = dot_tasks(dots)
    for tasks, config, message in [
        ([red, blue], tiny_pixels(learner="cql"), "Set learner to qtopt"),
        (line_tasks(), tiny_pixels(), "has no images"),
        ([red, line_tasks()[0]], tiny_pixels(), "has images .* has none"),
        ([dataclasses.replace(red, name="green")], tiny_pixels(), "They name: red, blue"),
        ([dataclasses.replace(red, reward=max)], tiny_pixels(), "Drop the function"),
        ([dataclasses.replace(red, env="Pendulum-v1")], tiny_pixels(), "observations unlike"),
        ([red], tiny_pixels(reward__scale=2.0), "chance of success"),
        ([red], tiny_pixels(qtopt__binary_actions=(2,)), "actions have 2 columns"),
    ]:
        with pytest.raises(cds.CdsError, match=message):
            cds.train(tasks, config, tmp_path)


def test_a_shard_that_is_found_damaged_in_training_is_named(dots, tmp_path):
    path = shutil.copytree(dots, tmp_path / "data") / "red" / "00002.array_record"
    whole = path.read_bytes()
    path.write_bytes(whole[:200] + bytes(2_000) + whole[2_200:])
    with pytest.raises(cds.CdsError, match=r"red/00002\.array_record is damaged"):
        cds.train(dot_tasks(tmp_path / "data", env=None), tiny_pixels(), tmp_path / "run")


@pytest.mark.slow
def test_two_processes_in_a_bucket_are_killed_and_resume_to_the_unbroken_result(
    dots, bucket, tmp_path
):
    broken, unbroken = as_path("gs://bucket/broken"), tmp_path / "unbroken"
    common = [f"--config={ROOT / 'tests/pixels.py'}", "--config.eval.every=0"]
    flags = [*common, f"--config.dots.path={write_dots(as_path('gs://bucket/dots'))}"]
    with two_hosts(*flags, "--config.steps=1e6", f"--workdir={broken}") as processes:
        wait_for_checkpoint(broken, *processes)
    killed_at = saved_steps(broken)[-1]
    with two_hosts(*flags, "--config.steps=1e6", f"--workdir={broken}") as processes:
        wait_for_checkpoint(broken, *processes, after=killed_at)
        processes[1].terminate()  # As a pre-emption warns one host.
        leader, _ = (finish(process, 128 + signal.SIGTERM)[1] for process in processes)
    steps = saved_steps(broken)[-1]
    assert f"in 2 processes, resuming from step {killed_at}" in leader
    assert f"saved step {steps}." in leader
    assert [row["step"] for row in read_metrics(broken)] == list(range(5, steps + 1, 5))
    # On disk, and with one host later than the 30 seconds that Gloo allows for a first meeting.
    flags = [*common, f"--config.dots.path={dots}", "--config.dots.delay=33"]
    with two_hosts(*flags, f"--config.steps={steps}", f"--workdir={unbroken}") as processes:
        list(map(finish, processes))
    assert_same_state(broken, unbroken, steps)
    assert cds.evaluate(broken, episodes=5)["tasks"]["red"]["episodes"] == 5
