import re

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from cds_jax.benchmark.workload import random_table
from cds_jax.learners import LEARNERS
from cds_jax.sharing import RULES
from cds_jax.training.step import Trainer
from tests.compiling import quick_jit
from tests.problems import tiny

TABLE = random_table(tasks=3, transitions=90)
TABLE.actions[::2] = np.sign(TABLE.actions[::2])  # Logged actions often sit on the bounds.
SKILLS = ["lift", "lift", "place"]
VARIANTS = {
    **{name: {"learner": name} for name in LEARNERS},
    "cql, sampled, bfloat16": {
        "learner": "cql",
        "cql__gradient_samples": 1,
        "network__dtype": "bfloat16",
    },
    "acl": {"acl__enabled": True},
}


def trainer_for(mesh=None, **changes):
    return Trainer.create(tiny(**changes), TABLE, SKILLS, mesh)


@pytest.fixture(scope="module")
def first_states():
    return {name: trainer_for(learner=name).first_state(0) for name in LEARNERS}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("learner", LEARNERS)
def test_every_learner_with_every_rule(first_states, learner, rule):
    trainer, start = trainer_for(learner=learner, sharing__rule=rule), first_states[learner]
    state, totals = quick_jit(trainer.run)(start, TABLE, 6)
    assert state.step == 6
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, totals)))
    for name in ("actor", "critics", "target_critics"):
        before, after = (jax.tree.leaves(getattr(s.learner, name))[-1] for s in (start, state))
        assert (before != after).any()

    rows, weights = np.asarray(totals["weight_rows"]), np.asarray(totals["weight_total"])
    assert (rows.sum(axis=1) == 6 * 16).all()
    assert (np.diag(rows) == (6 * 16 if rule == "none" else 6 * 8)).all()
    assert ((weights >= 0) & (weights <= rows)).all()
    assert (weights == rows).all() == (rule in ("all", "none"))
    if rule == "skill":
        assert (weights == rows * [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]]).all()


@pytest.mark.parametrize("name", LEARNERS)
def test_rows_of_weight_zero_change_nothing(first_states, name):
    trainer, key = trainer_for(learner=name), jax.random.PRNGKey(0)
    batch = quick_jit(trainer.sample)(TABLE, key)
    ignored = np.arange(16) >= 8
    spoilt = jax.tree.map(lambda x: x.at[:, 8:].multiply(-1), batch)
    inputs = first_states[name].learner, batch, np.tile(~ignored, (3, 1)).astype(np.float32), key
    update = quick_jit(trainer.learner.update)
    clean, dirty = update(*inputs)[0], update(inputs[0], spoilt, *inputs[2:])[0]
    jax.tree.map(np.testing.assert_array_equal, clean, dirty)


def test_a_block_equals_single_updates(first_states):
    """The warm-up ends at step 4, inside the block."""
    trainer, single = trainer_for(learner="cql"), first_states["cql"]
    block, _ = quick_jit(trainer.run)(single, TABLE, 8)
    update = quick_jit(trainer.update)
    for _ in range(8):
        single, _ = update(single, TABLE)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5, 1e-7), block, single)


@pytest.mark.parametrize("name", ["cql", "iql"])
def test_cds_reuses_the_updates_values(first_states, name):
    def products(rule):
        update = trainer_for(learner=name, sharing__rule=rule).update
        return jax.jit(update).lower(first_states[name], TABLE).as_text().count("dot_general")

    assert products("cds") == products("all") > 10


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_sharded_step_lowers_for_accelerators_without_callbacks(variant):
    mesh = AbstractMesh((8,), ("rows",))
    trainer, everywhere = (
        trainer_for(mesh, **VARIANTS[variant]),
        NamedSharding(mesh, PartitionSpec()),
    )
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere),
        (jax.eval_shape(trainer.init, 0), TABLE, np.int32(1)),
    )
    exported = jax.export.export(trainer.compile(), platforms=["tpu", "cuda"])(*arguments)
    program = exported.mlir_module()
    assert exported.nr_devices == 8 and "stablehlo.while" in program
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", program)
