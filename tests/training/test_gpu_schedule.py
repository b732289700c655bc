"""What a run does on a GPU, done here on the CPU."""

import dataclasses
import signal
import threading

import jax
import numpy as np
import pytest
import threadpoolctl

import cds_jax as cds
from cds_jax.benchmark.workload import random_table
from cds_jax.errors import Stopped
from cds_jax.learners import LEARNERS
from cds_jax.storage.checkpoints import saved_steps
from cds_jax.training import devices, loop, processes
from cds_jax.training.blocks import compile_block
from cds_jax.training.problem import prepare
from cds_jax.training.schedule import SCHEDULES
from cds_jax.training.step import Trainer
from tests.problems import Line, line_tasks, tiny
from tests.processes import assert_same_state


def train(workdir, env=Line):
    logged = []

    def on_metrics(step, metrics):
        metrics.pop("steps_per_second", None)
        logged.append((step, threading.current_thread(), metrics))

    config = tiny(steps=80, eval__every=40, checkpoint__every=0, log__every=30)
    cds.train(line_tasks(env), config, workdir, on_metrics=on_metrics)
    return logged


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("plain")
    return workdir, train(workdir)


@pytest.fixture
def reached_the_end(monkeypatch):
    """Takes the GPU's schedule. The event is set once all updates are made."""
    monkeypatch.setitem(SCHEDULES, "cpu", SCHEDULES["gpu"])
    event, run_block = threading.Event(), loop.Loop._run_block

    def watched(self, step):
        block = run_block(self, step)
        if step + block.steps == 80:
            event.set()
        return block

    monkeypatch.setattr(loop.Loop, "_run_block", watched)
    return event


@pytest.mark.slow
def test_training_goes_on_during_an_evaluation_and_ends_the_same(tmp_path, plain, reached_the_end):
    class Slow(Line):
        def step(self, action):
            assert reached_the_end.wait(60)
            return super().step(action)

    for ours, theirs in zip(train(tmp_path, Slow), plain[1], strict=True):
        assert ours[:2] == theirs[:2] and ours[2] == pytest.approx(theirs[2], rel=1e-3, abs=1e-5)
    for step in (40, 80):
        assert_same_state(tmp_path, plain[0], step, tolerance=1e-4)


@pytest.mark.slow
def test_a_failed_evaluation_keeps_its_own_checkpoint(tmp_path, plain, reached_the_end):
    class Broken(Line):
        def step(self, action):
            assert reached_the_end.wait(60)
            raise RuntimeError("the simulator")

    with pytest.raises(RuntimeError, match="the simulator"):
        train(tmp_path, Broken)
    assert saved_steps(tmp_path) == [40]
    assert_same_state(tmp_path, plain[0], 40, tolerance=1e-4)


@pytest.mark.slow
def test_a_signal_saves_the_step_that_training_has_reached(tmp_path, plain, reached_the_end):
    class Interrupted(Line):
        def step(self, action):
            assert reached_the_end.wait(60)
            signal.raise_signal(signal.SIGTERM)
            return super().step(action)

    with pytest.raises(Stopped, match="saved step 80"):
        train(tmp_path, Interrupted)
    assert_same_state(tmp_path, plain[0], 80, tolerance=1e-4)


def test_a_gpu_gets_options_that_xla_knows_and_no_barrier():
    table = random_table(3, 90)
    trainer = Trainer.create(tiny(network__dtype="bfloat16"), table, [None] * 3)
    traced = compile_block(trainer).trace(jax.eval_shape(trainer.init, 0), table, np.int32(1))
    for target, has_barrier in [("cuda", False), ("cpu", True)]:
        program = traced.lower(lowering_platforms=(target,)).as_text()
        assert ("optimization_barrier" in program) == has_barrier
    assert trainer.placement.jit(lambda x: x + 1, options=SCHEDULES["gpu"].block_options)(1) == 2


@pytest.mark.parametrize(
    "changes, count",
    [
        ({}, 1),
        ({"seeds": tuple(range(5))}, 1),
        ({"seeds": tuple(range(6))}, 3),
        ({"learner": "qtopt"}, 4),
        ({"learner": "own_for_images"}, 4),
        ({"encoder.kind": "small"}, 4),
    ],
)
def test_further_gpus_take_whole_seeds_or_images(monkeypatch, changes, count):
    monkeypatch.setitem(LEARNERS, "own_for_images", LEARNERS["qtopt"])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "device_count", lambda: 4)
    assert devices.default_device_count(tiny(**changes)) == count


@pytest.mark.parametrize(
    "variables, expected",
    [
        ({"SLURM_NTASKS": "2", "CUDA_VISIBLE_DEVICES": "4,5,7"}, [0, 1, 2]),
        ({"SLURM_NTASKS": "2", "SLURM_GPUS_ON_NODE": "2"}, [0, 1]),
        ({"SLURM_NTASKS": "2", "SLURM_GPUS_ON_NODE": "2", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ({"SLURM_NTASKS": "8", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}, None),
        ({"SLURM_NTASKS": "2"}, None),
    ],
)
def test_the_only_slurm_task_of_a_node_takes_all_its_gpus(monkeypatch, variables, expected):
    asked = {}
    monkeypatch.setattr("os.environ", {"SLURM_STEP_NUM_NODES": "2", **variables})
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: asked.update(given))
    processes.join_processes(processes.DeviceSettings(detect_pod=True))
    assert asked["local_device_ids"] == expected


def test_data_is_prepared_on_one_blas_thread():
    def reward(observations, *_):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        counts.update(pool["num_threads"] for pool in pools)
        return observations[:, 0]

    counts, task = set(), line_tasks()[0]
    with threadpoolctl.threadpool_limits(2, "blas"):
        prepare([dataclasses.replace(task, reward=reward)], None, tiny())
    assert counts == {1}
