import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

import cds_jax as cds
from cds_jax.benchmark.workload import random_table
from cds_jax.learners import LEARNERS
from cds_jax.sharing import RULES, Sharing
from cds_jax.training.blocks import compile_block, compile_streamed, run_block
from cds_jax.training.step import Trainer
from tests.compiling import quick_jit
from tests.pixels import random_batch, tiny_pixels
from tests.problems import tiny

TABLE = random_table(tasks=3, transitions=90)
TABLE.actions[::2] = np.sign(TABLE.actions[::2])  # Logged actions often sit on the bounds.
CATALOG, IMAGES = random_batch(rows=16)
SKILLS = ["lift", "lift", "place"]
HOST_CALLS = r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)"
VARIANTS = {
    **{name: {"learner": name} for name in LEARNERS if name != "qtopt"},
    "cql, sampled, bfloat16, scaled per task": {
        "learner": "cql",
        "cql__gradient_samples": 1,
        "network__dtype": "bfloat16",
        "observation__per_task": True,
    },
    "acl": {"acl__enabled": True},
}


def trainer_for(mesh=None, **changes):
    if changes.get("learner") == "qtopt":
        return Trainer.create(tiny_pixels(batch_size=16, **changes), CATALOG, SKILLS, mesh)
    return Trainer.create(tiny(**changes), TABLE, SKILLS, mesh)


@pytest.fixture(scope="module")
def first_states():
    return {name: trainer_for(learner=name).first_state(0) for name in LEARNERS}


def pairing(learner, rule):
    """Rules that read no values treat all learners of states alike.

    The others are tried with CQL and IQL, and only `cds` with BRAC and ReBRAC too.
    """
    repeats = rule in ("all", "none", "skill") and learner not in ("iql", "qtopt")
    repeats |= rule != "cds" and learner in ("brac", "rebrac")
    return pytest.param(learner, rule, marks=[pytest.mark.slow] * repeats)


@pytest.mark.parametrize(  # test_screening.py has the rule that needs a screened table.
    "learner, rule", [pairing(x, y) for x in LEARNERS for y in RULES if y != "screen"]
)
def test_every_learner_with_every_rule(first_states, learner, rule):
    trainer, start = trainer_for(learner=learner, sharing__rule=rule), first_states[learner]
    start = start._replace(sharing=Sharing(rule).init(3))
    if trainer.learner.takes_images:
        own = np.tile(np.arange(3, dtype="i4")[:, None], 16)
        batch, steps = IMAGES if trainer.shared else IMAGES._replace(sources=own), 1
        state, totals = quick_jit(trainer.learn)(start, batch)
    else:
        steps = 6
        state, totals = quick_jit(functools.partial(run_block, trainer))(start, TABLE, steps)
    assert state.step == steps
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, totals)))
    for name in {"actor", "critics", "target_critics"} & set(state.learner._fields):
        before, after = (jax.tree.leaves(getattr(s.learner, name))[-1] for s in (start, state))
        assert (before != after).any()

    rows, weights = np.asarray(totals["weight_rows"]), np.asarray(totals["weight_total"])
    assert (rows.sum(axis=1) == steps * 16).all()
    assert (np.diag(rows) == (steps * 16 if rule == "none" else steps * 8)).all()
    assert ((weights >= 0) & (weights <= rows)).all()
    assert (weights == rows).all() == (rule in ("all", "none"))
    if rule == "skill":
        assert (weights == rows * [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]]).all()


@pytest.mark.parametrize("name", LEARNERS)
def test_rows_of_weight_zero_change_nothing(first_states, name):
    trainer, key = trainer_for(learner=name), jax.random.PRNGKey(0)
    batch = IMAGES if name == "qtopt" else quick_jit(trainer.sample)(TABLE, key)
    ignored = np.arange(16) >= 8
    spoilt = jax.tree.map(lambda x: np.concatenate([x[:, :8], -x[:, 8:]], axis=1), batch)
    inputs = first_states[name].learner, batch, np.tile(~ignored, (3, 1)).astype(np.float32), key
    update = quick_jit(trainer.learner.update)
    clean, dirty = update(*inputs)[0], update(inputs[0], spoilt, *inputs[2:])[0]
    jax.tree.map(np.testing.assert_array_equal, clean, dirty)


def test_none_can_have_the_own_transitions_of_the_other_rules(first_states):
    alone = trainer_for(learner="iql", sharing__rule="none", sharing__fill_batch=False)
    start, pooled = first_states["iql"], trainer_for(learner="iql", sharing__rule="all")
    np.testing.assert_array_equal(alone.draw(start, TABLE)[0], pooled.draw(start, TABLE)[0])
    metrics = quick_jit(alone.update)(start, TABLE)[1]
    np.testing.assert_array_equal(metrics["weight_total"], 8 * np.eye(3, 4))


def test_alternating_rows_get_the_weights_that_they_would_in_order(first_states):
    trainer, start = trainer_for(learner="iql"), first_states["iql"]
    batch = quick_jit(trainer.sample)(TABLE, start.key)
    mixed = jax.tree.map(lambda x: x[:, np.arange(16).reshape(2, 8).T.ravel()], batch)
    ordered = quick_jit(trainer.learn)(start, batch)
    alternating = quick_jit(trainer.for_stream().learn)(start, mixed)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-4, 1e-6), ordered, alternating)


def test_a_block_equals_single_updates(first_states):
    """The warm-up ends at step 4, inside the block."""
    trainer, single = trainer_for(learner="cql"), first_states["cql"]
    block, _ = quick_jit(functools.partial(run_block, trainer))(single, TABLE, 8)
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
    exported = jax.export.export(compile_block(trainer), platforms=["tpu", "cuda"])(*arguments)
    program = exported.mlir_module()
    assert exported.nr_devices == 8 and "stablehlo.while" in program
    assert not re.search(HOST_CALLS, program)


def test_the_papers_pixel_step_lowers_for_sixteen_tpu_chips():
    config, mesh = cds.load_config("pickplace:paper"), AbstractMesh((16,), ("rows",))
    catalog, batch = random_batch(rows=1, tasks=10, image_shape=(472, 472, 3), action_size=6)
    trainer = Trainer.create(config, catalog, [None] * 10, mesh)
    everywhere, by_row = (NamedSharding(mesh, PartitionSpec(*x)) for x in [(), (None, "rows")])
    state = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere),
        jax.eval_shape(trainer.init, 0),
    )
    batch = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((10, 128, *x.shape[2:]), x.dtype, sharding=by_row), batch
    )
    step = compile_streamed(trainer.for_stream())
    exported = jax.export.export(step, platforms=["tpu"])(state, batch)
    program = exported.mlir_module()
    assert exported.nr_devices == 16 and not re.search(HOST_CALLS, program)
    # The first convolution runs once for the critic and each target network, whatever CEM tries.
    assert len(re.findall(r"convolution.*-> tensor<1280x236x236x64xbf16>", program)) == 3
