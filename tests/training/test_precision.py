"""Which products are rounded, and how a run comes by its precision."""

import platform
import re

import jax
import pytest

import cds_jax as cds
from cds_jax.benchmark.workload import random_table
from cds_jax.training import automatic
from cds_jax.training.devices import multiplies_bfloat16
from cds_jax.training.step import Trainer
from tests.problems import line_tasks, tiny
from tests.processes import assert_same_state

TABLE = random_table(tasks=3, transitions=90)
WIDE = {"network__hidden": (128, 128), "eval__episodes": 0}


def update_of(**changes):
    trainer = Trainer.create(tiny(**changes), TABLE, [None] * 3)
    return jax.jit(trainer.update).trace(jax.eval_shape(trainer.init, 0), TABLE)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("learner", ["cql", "iql", "brac"])
def test_an_accelerator_may_round_only_products_between_hidden_layers(learner, dtype):
    update = update_of(learner=learner, network__dtype=dtype, network__hidden=(50, 70))
    program = update.lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"dot_general(.*) : (.*)", program)
    rounded = [types for options, types in products if "HIGHEST" not in options]
    assert 0 < len(rounded) < len(products)
    for types in rounded:
        assert {"50", "70"} <= set(re.findall(r"\d+", types)) and types.endswith("xf32>")
        assert types.count("bf16") == (2 if dtype == "bfloat16" else 0)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other processors have other kernels")
def test_a_cpu_is_handed_bfloat16_factors_in_both_directions():
    """XLA widens the factors of a product that it cannot pass on to its fast kernels."""
    update = update_of(network__dtype="bfloat16", batch_size=64, **WIDE)
    kernels = re.findall(
        r"^%\S+ \((.*)\) -> .*\{\n(?:(?!\}).*\n)*?.* dot\((.*)",
        update.lower().compile().as_text(),
        re.MULTILINE,
    )
    hidden = [factors for factors, options in kernels if "highest" not in options]
    # IQL runs five networks forwards, and three of them backwards with two products each.
    assert len(hidden) == 5 + 3 * 2 and all(factors.count("bf16") == 2 for factors in hidden)


def test_a_cpu_is_judged_by_its_instructions(tmp_path):
    path = tmp_path / "cpuinfo"
    assert not multiplies_bfloat16(path)
    for flags, expected in {"avx2 avx512f": False, "avx512_bf16 fma": True}.items():
        path.write_text(f"processor : 0\nflags : {flags}\n")
        assert multiplies_bfloat16(path) == expected


@pytest.mark.parametrize(
    "has_instructions, config, expected",
    [
        (True, cds.load_config("antmaze"), "bfloat16"),
        (False, cds.load_config("antmaze"), "float32"),
        (True, cds.load_config("antmaze:smoke"), "float32"),
        (True, cds.load_config("antmaze:paper"), "float32"),
        (False, tiny(network__dtype="bfloat16"), "bfloat16"),
    ],
)
def test_the_faster_precision_is_taken_unless_one_is_given(
    monkeypatch, has_instructions, config, expected
):
    monkeypatch.setattr(automatic, "multiplies_bfloat16", lambda: has_instructions)
    assert automatic.choose_settings(config, TABLE)[0].network.dtype == expected


@pytest.mark.slow
def test_a_run_resumes_bit_for_bit_in_its_own_precision_on_other_hardware(tmp_path, monkeypatch):
    monkeypatch.setattr(automatic, "multiplies_bfloat16", lambda: True)
    cds.train(line_tasks(), tiny(**WIDE), tmp_path / "unbroken")
    cds.train(line_tasks(), tiny(steps=10, **WIDE), tmp_path / "moved")
    monkeypatch.setattr(automatic, "multiplies_bfloat16", lambda: False)
    cds.train(line_tasks(), tiny(**WIDE), tmp_path / "moved")
    assert_same_state(tmp_path / "unbroken", tmp_path / "moved", 20)
    record = cds.load_policy(tmp_path / "moved").record
    assert record.config.network.dtype == "bfloat16" and "network.dtype" in record.chosen
