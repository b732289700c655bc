"""With the TPU's own compiler and no TPU: `make test-tpu`."""

import itertools
import json

import pytest

import cds_jax as cds
from cds_jax.benchmark.plan import format_plan, plan
from cds_jax.benchmark.topology import GENERATIONS, Topology
from cds_jax.benchmark.workload import flops_per_update, reference_config
from cds_jax.config import update
from cds_jax.learners import LEARNERS
from tests.processes import launch

SLICES = itertools.cycle(Topology(name, chip.shapes[1]) for name, chip in GENERATIONS.items())

HUGE = """
from configs.antmaze import get_config
from cds_jax import DataSizes
from cds_jax.domains.antmaze import get_tasks

print("This must not reach the JSON.")

def get_sizes(config):
    return DataSizes(29, 8, 100_000_000)
"""


@pytest.mark.parametrize("learner, topology", list(zip(LEARNERS, SLICES, strict=False)))
def test_a_small_step_of_each_learner_compiles(learner, topology):
    name = "pickplace:smoke" if LEARNERS[learner].takes_images else "antmaze:smoke"
    config = cds.load_config(name, [f"--config.learner={learner}", "--config.batch_size=16"])
    report = plan(config, topology)
    assert report["fits"] and report["dtype"] == "bfloat16" and not report["notes"]
    assert report["collectives_by_kind"]["all-reduce"] >= 1
    assert 0 < report["bytes_accessed"] < report["xla_cost_analysis"]["bytes_accessed"]
    assert report["flops"] > 0 and "It fits" in format_plan(report)
    if LEARNERS[learner].takes_images:
        assert report["host_input_frames"] * topology.hosts == 2 * 10 * 16
        assert report["host_input_bytes"] == pytest.approx(
            report["host_input_frames"] * 24 * 24 * 3, rel=0.02
        )


def test_seeds_on_separate_chips_exchange_nothing():
    config = cds.load_config("antmaze:smoke", ["--config.seeds=0,1,2,3"])
    report = plan(config, Topology.parse("v4-8"))
    assert report["collectives"] == 0 == report["least_seconds_by_resource"]["collectives"]


def test_flops_are_those_of_the_networks_layers():
    config = reference_config({"learner": "iql", "domain": "antmaze"})
    update(config, {"antmaze": cds.load_config("antmaze").antmaze}, add=True)
    report = plan(config, Topology.parse("v5e-1"))
    assert report["flops"] == pytest.approx(flops_per_update(config), rel=0.05)


def test_a_dataset_that_does_not_fit_is_told_so(tmp_path):
    (tmp_path / "huge.py").write_text(HUGE)
    flags = f"--config={tmp_path}/huge.py:smoke", "--topology=v5e-1", "--json"
    report = json.loads(launch("plan", *flags)[0])
    assert not report["fits"] and report["memory_bytes"] > 100_000_000 * (2 * 29 + 8) * 4
    assert "whole dataset" in report["advice"][0] and "does not fit" in format_plan(report)
