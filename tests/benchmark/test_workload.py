import jax
import pytest

from cds_jax.benchmark.workload import CASES, flops_per_update, random_table, reference_config
from cds_jax.training.step import Trainer
from tests.compiling import quick_jit


def test_the_reference_work_is_about_21_gflop():
    assert flops_per_update(reference_config(CASES["cql_exact"])) == pytest.approx(21e9, rel=0.05)


@pytest.mark.parametrize("case", CASES)
def test_the_count_never_exceeds_the_compilers(case):
    config, table = reference_config({**CASES[case], "cql.chunk": 0}), random_table(3, 30)
    trainer = Trainer.create(config, table, [None] * 3)
    lowered = quick_jit(trainer.update).lower(jax.eval_shape(trainer.init, 0), table)
    theirs = lowered.compile().cost_analysis()["flops"]
    assert 0.95 * theirs < flops_per_update(config) <= theirs
