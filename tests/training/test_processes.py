"""Real processes: signals, kills, virtual devices, and two hosts on loopback."""

import signal
import time

import pytest

import cds_jax as cds
from cds_jax.storage.checkpoints import saved_steps
from tests.problems import line_tasks, tiny
from tests.processes import (
    LINE,
    TIMEOUT,
    assert_same_state,
    finish,
    free_address,
    launch,
    python,
    started,
    two_hosts,
    wait_for_checkpoint,
)

ENDLESS = [LINE, "--config.steps=1e8", "--config.eval.every=0"]


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_run_that_is_stopped_and_killed_ends_like_an_unbroken_one(tmp_path, number):
    broken, flags = tmp_path / "broken", [*ENDLESS, "--config.learner=cql"]
    with started("train", *flags, f"--workdir={broken}") as process:
        wait_for_checkpoint(broken, process)
        process.kill()
    last = saved_steps(broken)[-1]
    rare_saves = "--config.checkpoint.every=1e7"
    with started("train", *flags, rare_saves, f"--workdir={broken}") as process:
        while f'"step": {last // 5 * 5 + 50},' not in (broken / "metrics.jsonl").read_text():
            assert process.poll() is None, process.communicate()[1]
            time.sleep(0.02)
        process.send_signal(number)
        _, err = finish(process, 128 + number)
    assert saved_steps(broken)[-1] > last and f"saved step {saved_steps(broken)[-1]:,}" in err

    steps = saved_steps(broken)[-1] + 7
    config = tiny(learner="cql", steps=steps, eval__every=0, checkpoint__every=0, log__every=10_000)
    for workdir in (broken, tmp_path / "unbroken"):
        cds.train(line_tasks(), config, workdir)
    assert_same_state(broken, tmp_path / "unbroken", steps)


@pytest.mark.parametrize("learner", [pytest.param("cql", marks=pytest.mark.slow), "iql"])
def test_eight_devices_agree_with_one_and_their_checkpoint_restores_on_fewer(tmp_path, learner):
    eight, one = tmp_path / "eight", tmp_path / "one"
    flags = [LINE, f"--config.learner={learner}", f"--workdir={eight}"]
    assert "on 8 x cpu" in launch("train", *flags, devices=8)[1]
    cds.train(line_tasks(), tiny(learner=learner), one)
    assert_same_state(eight, one, 20, tolerance=1e-4)
    if learner == "iql":
        assert "resuming from step 20" in launch("train", *flags, "--config.steps=25", devices=2)[1]
    for workdir in (eight, one):
        cds.train(line_tasks(), tiny(learner=learner, steps=30), workdir)
    assert_same_state(eight, one, 30, tolerance=1e-4)


def test_a_batch_that_does_not_divide_is_refused(tmp_path):
    _, err = launch("train", LINE, f"--workdir={tmp_path}", devices=3, status=1)
    assert "batch_size is 16" in err and "3 devices" in err and "batch_size=18" in err


@pytest.mark.slow
def test_two_processes_train_survive_a_kill_of_either_and_resume(tmp_path):
    both, flags = tmp_path / "both", [*ENDLESS, f"--workdir={tmp_path / 'both'}"]
    # Left open, these would follow the length of the run.
    pinned = {"actor_decay": 0.0, "iql.max_weight": 100.0}
    flags += [f"--config.{field}={value}" for field, value in pinned.items()]
    for victim in (1, 0):
        last = max(saved_steps(both), default=0)
        with two_hosts(*flags) as processes:
            wait_for_checkpoint(both, *processes, after=last)
            processes[victim].kill()
            processes[1 - victim].communicate(timeout=3 * TIMEOUT)
            assert processes[1 - victim].returncode != 0

    steps = saved_steps(both)[-1] + 10
    with two_hosts(*flags, f"--config.steps={steps}") as processes:
        leader, follower = (finish(process)[1] for process in processes)
    assert "in 2 processes, resuming" in leader and "Training" not in follower
    config = tiny(steps=steps, eval__every=0, checkpoint__every=0, **pinned)
    alone = cds.train(line_tasks(), config, tmp_path / "alone")
    assert_same_state(both, tmp_path / "alone", steps, tolerance=1e-4)
    assert cds.evaluate(both, line_tasks())["mean"]["return"] == pytest.approx(
        alone["mean"]["return"], rel=1e-3
    )


JOINED = """
import os, signal, sys, time, types
import jax
from cds_jax.training.compilation_cache import use_compilation_cache
from cds_jax.training.processes import exchange, join_processes

_, address, process, root = sys.argv
join_processes(types.SimpleNamespace(
    coordinator=address, processes=2, process_id=int(process), detect_pod=False, timeout=60
))
for ours, theirs in [("shared", None), (process, None), ("shared", f"{root}/{process}")]:
    os.environ["CDS_JAX_CACHE"] = f"{root}/{ours}"
    jax.config.update("jax_compilation_cache_dir", theirs)
    use_compilation_cache()
    print(jax.config.values["jax_compilation_cache_dir"], flush=True)
exchange()
print("joined", flush=True)
time.sleep(600)
"""


def test_joined_processes_use_one_compilation_cache_or_none_and_obey_sigterm(tmp_path):
    arguments = "-c", JOINED, free_address()
    with python(*arguments, 0, tmp_path) as first, python(*arguments, 1, tmp_path) as second:
        for process in (first, second):
            said = [process.stdout.readline().strip() for _ in range(4)]
            assert said == [f"{tmp_path}/shared/compiled", "None", "None", "joined"]
        second.terminate()
        assert second.wait(timeout=60) == -signal.SIGTERM
    assert not list(tmp_path.rglob(".probe*"))
