import json
import subprocess
import sys

import imageio.v2 as imageio
import numpy as np
import onnxruntime
import pytest

from tests.processes import LINE, ROOT, launch


@pytest.fixture(scope="module")
def excerpt_run(real_data, tmp_path_factory):
    """CQL on an excerpt of D4RL with two trajectories, and what training printed."""
    workdir = tmp_path_factory.mktemp("excerpt")
    _, err = launch(
        "train",
        "--config=configs/antmaze.py:smoke",
        "--config.learner",
        "cql",
        "--config.data.source=d4rl",
        f"--config.data.path={real_data / 'd4rl/antmaze-medium-play-v0.hdf5'}",
        f"--workdir={workdir}",
    )
    return workdir, err


def test_training_names_its_data_and_the_run_restores(excerpt_run):
    workdir, err = excerpt_run
    assert "warning: Task 'goal_20_4' has no rewarded row" in err
    assert "antmaze-medium-play-v0.hdf5" in err and "step/s" in err and "success" in err
    out, _ = launch("evaluate", f"--workdir={workdir}", "--json", "--episodes=1", "--step=100")
    summary = json.loads(out)
    assert summary["step"] == 100
    assert [task["episodes"] for task in summary["tasks"].values()] == [1] * 3


@pytest.mark.slow
def test_evaluate_writes_a_video(excerpt_run, opengl, monkeypatch):
    workdir, _ = excerpt_run
    assert "fork" not in launch("evaluate", f"--workdir={workdir}", "--video")[1]
    monkeypatch.setenv("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")
    with imageio.get_reader(workdir / "video-200.mp4") as video:
        first, last = video.get_data(0), video.get_data(49)
    assert first.std() > 20 and (first != last).any()


def test_export_writes_onnx(excerpt_run, tmp_path):
    path = tmp_path / "policy.onnx"
    assert "0 = goal_20_4" in launch("export", f"--workdir={excerpt_run[0]}", f"--output={path}")[0]
    inputs = {"observations": np.zeros((5, 29), np.float32), "task": np.zeros(5, np.int64)}
    assert onnxruntime.InferenceSession(path).run(None, inputs)[0].shape == (5, 8)


def test_mistakes_get_a_short_message(tmp_path):
    assert "no config.json" in launch("evaluate", f"--workdir={tmp_path}", status=1)[1]
    assert "'steps=5' is no flag" in launch("train", LINE, "steps=5", status=1)[1]
    missing = ["--config.data.source=d4rl", "--config.data.path=absent.hdf5"]
    assert "absent.hdf5" in launch("collect", "--config=antmaze", *missing, status=1)[1]


@pytest.mark.slow
def test_the_benchmark_prints_one_json_object():
    small = ["--config.network.hidden=8", "--config.batch_size=4", "--seconds=0", "--rounds=1"]
    names = ["cql_sampled_bfloat16", "antmaze"]
    report = launch("benchmark", "--json", f"--cases={','.join(names)}", *small)[0]
    cases = json.loads(report)["cases"]
    assert list(cases) == names
    assert all(case["updates_per_second"] > 0 < case["share_of_limit"] for case in cases.values())


def test_imports_start_nothing_and_simulation_needs_no_opengl():
    program = """
import pathlib, sys
import cds_jax as cds
assert not {"jax", "mujoco", "OpenGL"} & set(sys.modules)
[getattr(cds, name) for name in cds.__all__]
import jax
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
assert "mujoco" not in sys.modules
from cds_jax.domains import load_domain
for name in ("antmaze", "walker2d", "metaworld"):
    env = load_domain(cds.load_config(name))[0][0].make_env()
    env.reset(seed=0), env.step(env.action_space.sample())
maps = pathlib.Path("/proc/self/maps")
libraries = maps.read_text() if maps.exists() else ""
assert not any(name in libraries for name in ("libEGL", "libGL.", "libOSMesa"))
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
