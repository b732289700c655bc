import shutil

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.domains import load_domain
from cds_jax.errors import Diverged
from cds_jax.search.grid import check_stored_runs, parse_axis, plan, run_grid
from cds_jax.storage.paths import as_path
from cds_jax.training.problem import prepare
from tests.problems import random_walks
from tests.processes import LINE, launch


@pytest.mark.slow
def test_a_grid_skips_what_is_finished_resumes_what_is_broken_and_outlives_a_failure(tmp_path):
    flags = [LINE, f"--workdir={tmp_path}", "--rules=all", "--vmap", "--seeds=0,1"]
    flags += ["--vary=observation.ignore=[5],[]", "--config.eval.every=0"]
    good = tmp_path / "all,observation.ignore=[]"
    out, err = launch("compare", *flags, status=1)
    assert "2 run(s) failed" in err and "=[5]/seed_1: observation.ignore is (5,)" in err
    assert "seeds" in out and (good / "seed_0,1.log").exists()

    finished = (good / "seed_0/summary.json").stat().st_mtime_ns
    expected = (good / "seed_1/summary.json").read_text()
    (good / "seed_1/summary.json").unlink()
    shutil.rmtree(good / "seed_1/checkpoints/20")
    _, err = launch("compare", *flags[:3], "--seeds=0,1", "--vary=observation.ignore=[]", flags[-1])
    assert "1 of 2 runs are finished already" in err
    assert "resuming from step 15" in (good / "seed_1.log").read_text()
    assert (good / "seed_0/summary.json").stat().st_mtime_ns == finished
    assert (good / "seed_1/summary.json").read_text()[:60] == expected[:60]
    assert "report.html" in launch("report", f"--workdir={tmp_path}", "--nodata")[0]

    (other,) = plan(LINE[9:], ["--config.discount=0.5"], {"sharing.rule": ["all"]}, tmp_path)
    shutil.copytree(good, other.folder)
    assert not other.is_finished(0)


def test_axes_are_checked_first_and_values_stay_inside_the_workdir(tmp_path):
    assert parse_axis("network.hidden=[8,8], [16]") == ("network.hidden", ["[8,8]", "[16]"])
    axes = {"sharing.rule": ["cds", "cds"], "locomotion.jump.path": ["../a/b", "c"]}
    assert [variant.folder.parent for variant in plan("ant", [], axes, tmp_path)] == [tmp_path] * 2
    with pytest.raises(cds.CdsError, match="Did you mean 'none'"):
        plan("ant", [], {"sharing.rule": ["cds", "nome"]}, tmp_path)
    with pytest.raises(cds.CdsError, match="Write FIELD=A,B"):
        parse_axis("steps")


def test_a_grid_in_a_bucket_logs_to_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("CDS_JAX_LOCAL_CACHE", str(tmp_path))
    (variant,) = plan("ant", [], {"sharing.rule": ["all"]}, as_path("gs://runs/grid"))
    first = variant.launch([0])
    assert "--workdir=gs://runs/grid/all" in first.arguments
    assert first.log == tmp_path / "buckets/runs/grid/all/seed_0.log"


def test_a_rules_settings_go_to_the_variants_that_read_them(tmp_path):
    def percentiles(rules, *settings, **axes):
        variants = plan("walker2d", settings, {"sharing.rule": rules, **axes}, tmp_path)
        launched = [cds.load_config("walker2d", x.flags[1:]) for x in variants]
        assert [x.to_dict() for x in launched] == [x.config.to_dict() for x in variants]
        return [x.sharing.percentile for x in launched]

    assert percentiles(["cds", "all"]) == [90, 50]
    assert percentiles(["match", "cds"], "--config.sharing.percentile=70") == [50, 70]
    assert percentiles(["cds", "all"], **{"sharing.percentile": ["20", "70"]}) == [20, 70, 50]
    with pytest.raises(cds.CdsError, match="the rule all or none does not read it"):
        percentiles(["all", "none"], "--config.sharing.percentile=70")


TASKS = """
import cds_jax as cds

get_config = cds.default_config

def get_tasks(config):
    return [cds.Task("a", {log!r}, lambda s, a, after: {gain} * after[:, 0], skill={skill!r})]
"""


@pytest.mark.parametrize(
    "episodes, gain, skill, message",
    [(21, 1, "push", "differ for: a"), (20, 2.0, "push", "differ for: a"), (20, 1, "a", "skill")],
)
def test_a_grid_refuses_runs_of_other_data(episodes, gain, skill, message, tmp_path):
    def variants(episodes, **fields):
        np.savez(log := str(tmp_path / "log.npz"), **random_walks(0, episodes))
        (file := tmp_path / "tasks.py").write_text(TASKS.format(log=log, **fields))
        return plan(str(file), [], {"sharing.rule": ["all"]}, tmp_path)

    (first,) = variants(20, gain=1, skill="push")
    prepare(*load_domain(first.config), first.config).record.write(first.workdir(0))
    check_stored_runs([first])
    with pytest.raises(cds.CdsError, match=message):
        check_stored_runs(variants(episodes, gain=gain, skill=skill))


def test_a_divergence_is_told_from_other_failures_by_its_exit_status(tmp_path):
    def fail(queue, workers):
        for launch_, status in zip(queue, (Diverged.status, 1), strict=True):
            launch_.log.parent.mkdir(exist_ok=True)
            launch_.log.write_text("error: Training diverged")
            yield launch_, status

    failures = run_grid(
        plan("ant", [], {"sharing.rule": ["all"]}, tmp_path), [0, 1], 1, False, fail
    )
    assert [type(error) for error in failures.values()] == [Diverged, cds.CdsError]
