"""`make gpu`: its rehearsal, and the arithmetic behind its verdicts."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from cds_jax.learners import LEARNERS
from tests.processes import ROOT, finish, python
from tests.programs import write_programs
from tools.gpu.agreement import relative_error
from tools.gpu.goals import goals
from tools.gpu.speed import against_default
from tools.gpu.traces import watching_the_driver


def rehearse(output, *flags):
    command = [sys.executable, "-m", "tools.gpu", "--rehearse", f"--output={output}", *flags]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return ended.returncode, ended.stdout + ended.stderr, json.loads(output.read_text())


def test_a_rehearsal_adds_its_part_to_the_report(tmp_path):
    output = tmp_path / "gpu.json"
    output.write_text(json.dumps({"states": {"results": {"idle_share": 0.25}}}))
    flags = "--parts=right,main", "--learners=rebrac", f"--inputs={tmp_path}"
    status, said, report = rehearse(output, *flags)
    assert status == 0, said
    assert report["agreement"]["results"]["rebrac"]["passed"] and report["agreement"]["rehearsal"]
    assert "skipped: real_logs/pusht: There is no pusht.zarr" in said
    met = {goal["name"]: goal["met"] for goal in report["goals"]}
    assert met["states: the device idles under 10%"] is False
    assert met["images: the device idles under 10%"] is None


@pytest.mark.slow
def test_the_whole_rehearsal_covers_every_learner(tmp_path, real_data):
    status, said, report = rehearse(tmp_path / "gpu.json", f"--inputs={real_data}")
    assert status == 0, said
    assert all(report["agreement"]["results"][name]["passed"] for name in LEARNERS)
    assert len(report["real_logs"]["results"]["pusht"]["scores"]) == 2
    assert report["seeds"]["results"]["cql x8"]["time_over_one_seed"] > 0
    assert report["kernels"]["results"]["iql xla_defaults"]["kernels_per_update"] > 0
    assert report["states"]["results"]["updates_per_second"] > 0
    assert report["images"]["results"]["updates_per_second"] > 0
    assert all(x["chunks_per_second"] > 0 for x in report["cameras"]["results"].values())


def test_without_an_accelerator_nothing_is_measured(tmp_path):
    with python("-m", "tools.gpu", f"--output={tmp_path / 'gpu.json'}") as process:
        assert "JAX finds no accelerator" in finish(process, status=1)[1]
    assert not (tmp_path / "gpu.json").exists()


def test_with_a_pack_and_no_environment_make_asks_no_index(tmp_path):
    (tmp_path / ".gpu/wheels").mkdir(parents=True)
    write_programs(tmp_path, python='echo "$*" >>calls')
    command = ["make", "-f", ROOT / "Makefile", "gpu", "PYTHON=./python", "FLAGS=--rehearse"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"MAKEFLAGS": ""}, check=True)
    install, run = (tmp_path / "calls").read_text().splitlines()
    assert "--no-index" in install and run == "-m tools.gpu --rehearse"


def test_a_wrong_gradient_is_not_hidden_by_large_parameters():
    expected = {"actor.params.w": np.full(100, 1e3), "actor.optimizer.mu.w": np.array([3e-3, 4e-3])}
    found = expected | {"actor.optimizer.mu.w": np.array([3e-3, 5e-3])}
    assert relative_error(found, expected) == pytest.approx(0.2)
    assert np.isnan(relative_error(expected | {"actor.params.w": np.full(100, np.nan)}, expected))


@pytest.mark.parametrize(
    "answer, expected", [("100 50 90", {"idle_share": 0.2, "samples": 3}), ("[N/A]", {})]
)
def test_the_idle_share_is_the_drivers(tmp_path, monkeypatch, answer, expected):
    script = f"printf '%s\\n' {answer}; touch {tmp_path}/said; exec sleep 60"
    write_programs(tmp_path, **{"nvidia-smi": script})
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with watching_the_driver(report := {}):
        while not (tmp_path / "said").exists():
            time.sleep(0.01)
    assert bool(report.pop("error", None)) != bool(expected) and report == pytest.approx(expected)


@pytest.mark.parametrize(
    "rates, verdict", [([11, 12], "faster"), ([9, 8], "slower"), ([15, 10], "the same")]
)
def test_a_variant_has_to_differ_in_every_round(rates, verdict):
    assert against_default(np.array(rates), np.array([10, 10]))["verdict"] == verdict


@pytest.mark.parametrize(
    "mean, settings, met", [(-174, "a", True), (-175, "a", False), (-150, "b", None)]
)
def test_returns_are_held_against_a_reference_with_the_same_settings(mean, settings, met):
    def run(returns, settings):
        scores = [{"return": x, "standard_error": 1} for x in returns]
        return {"results": {"pendulum": {"scores": scores, "settings": settings}}}

    # The least mean is -150 - 3 * 10 * sqrt(2 / 3) = -174.5.
    report = {"real_logs": run([mean] * 3, settings), "reference": run([-140, -150, -160], "a")}
    assert next(goals(report)).met is met
