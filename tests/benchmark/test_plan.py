"""What `plan` does apart from the TPU's compiler. That part is in tests/tpu."""

import collections
import sys

import jax
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.benchmark.counts import Collective, Counts
from cds_jax.benchmark.lowering import as_on_a_tpu, chips_used
from cds_jax.benchmark.memory import Memory, advise, bytes_in_refusal
from cds_jax.benchmark.outline import Outline, outline
from cds_jax.benchmark.plan import plan
from cds_jax.benchmark.roofline import least_seconds
from cds_jax.benchmark.topology import GIB, Topology
from cds_jax.data.sampler import Table
from cds_jax.domains import load_domain
from cds_jax.terminal import format_quantity
from cds_jax.training.problem import prepare
from tests.pixels import random_batch
from tests.processes import ROOT
from tests.test_config import CONFIGS

CONFIG_FILE = """
import cds_jax as cds

def get_config():
    return cds.default_config()

def get_tasks(config):
    return [cds.Task("only", lambda: 1 / 0, env={env!r})]
"""


@pytest.mark.parametrize(
    "name, shape, hosts",
    [
        ("v4-32", (2, 2, 4), 4),
        ("v5p-128", (4, 4, 4), 16),
        ("v5litepod-16", (4, 4), 4),
        ("v5e-8", (2, 4), 1),
        ("v6e-1", (1, 1), 1),
    ],
)
def test_slices_by_their_names(name, shape, hosts):
    topology = Topology.parse(name)
    assert (topology.shape, topology.hosts) == (shape, hosts)


@pytest.mark.parametrize(
    "name, message",
    [("v4-33", "Did you mean 'v4-32'"), ("v9-8", "v4, v5e, v5p, v6e"), ("a100", "as in v4-32")],
)
def test_other_names_are_refused(name, message):
    with pytest.raises(cds.CdsError, match=message):
        Topology.parse(name)


def test_bounds_by_hand():
    def seconds(name, size, shape):
        counts = Counts(55e12, 60e9, collections.Counter({Collective("all-reduce", size): 2}))
        return least_seconds(counts, Topology.parse(name), list(np.ndindex(shape)))

    # Corner to corner in 2 x 2 x 4 chips is 5 hops.
    expected = {"arithmetic": 0.2, "memory": 0.05, "collectives": 2 * 5e-6}
    assert seconds("v4-32", 4, (2, 2, 4)) == pytest.approx(expected)
    # Each of 16 chips sends 2 x 15/16 of the bytes, over 3 links of 50 GB/s.
    assert seconds("v4-32", 16e9, (2, 2, 4))["collectives"] == pytest.approx(2 * 30 / 150)
    # Rings of 4 chips are 2 hops across.
    assert seconds("v4-128", 4, (4, 4, 4))["collectives"] == pytest.approx(2 * 6e-6)


def test_advice_names_what_is_too_large():
    config, topology = cds.load_config("pickplace:paper"), Topology.parse("v5e-16")

    def advice(*gibibytes):
        return " ".join(advise(Memory(*(int(x * GIB) for x in gibibytes)), config, topology, 16))

    assert advice(1, 0, 2, 12) == ""
    # 8 rows a task take 46 GiB, so 2 of them fit in 15.75.
    too_many_rows = advice(0, 0, 2, 44)
    assert "Use v5e-64" in too_many_rows and "batch_size=32" in too_many_rows
    assert too_many_rows.endswith("a chip: v5p.") and "prefetch" not in too_many_rows
    assert "stream.threads to 10 or less" in advice(0, 0, 17, 4)
    too_much_data = advice(0, 20, 0, 0.75)
    assert "at most 75% of its transitions" in too_much_data and "v5e-" not in too_much_data
    assert "network.hidden" in advice(200, 0, 0, 1)


def test_the_compilers_refusal_gives_the_size():
    message = (
        "RESOURCE_EXHAUSTED: Ran out of memory on HBM, the total memory required for HLO "
        "temporaries (74.50G) exceeds available HBM (30.75G)."
    )
    assert bytes_in_refusal(message) == 74.5 * GIB
    assert bytes_in_refusal(message.replace("HBM", "vmem")) is None


def test_quantities():
    texts = [format_quantity(x, "s") for x in (0, 0.03236, 999.7, 5.04e-5)]
    assert texts == ["0 s", "32.4 ms", "1 ks", "50.4 us"]


def test_without_libtpu_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "libtpu", None)
    with pytest.raises(cds.CdsError, match=r'pip install "\.\[tpu\]"'):
        plan(cds.load_config("antmaze:paper"), Topology.parse("v4-32"))


def test_what_train_would_refuse_on_a_slice_is_refused():
    def used(name, *flags):
        return chips_used(cds.load_config("antmaze:paper", flags), Topology.parse(name))

    assert used("v5e-8", "--config.devices.count=2") == 2
    assert used("v4-8", "--config.batch_size=6", "--config.seeds=0,1,2,3") == 4
    with pytest.raises(cds.CdsError, match="Set batch_size=256"):
        used("v5e-256")
    with pytest.raises(cds.CdsError, match="several must use them all"):
        used("v4-32", "--config.devices.count=4")


def test_a_tpu_gets_bfloat16_unless_the_config_says_otherwise():
    assert as_on_a_tpu(cds.load_config("antmaze")).network.dtype == "bfloat16"
    assert as_on_a_tpu(cds.load_config("antmaze:paper")).network.dtype == "float32"


@pytest.mark.parametrize("name", CONFIGS)
def test_domains_state_their_environments_sizes_and_make_no_data(name, tmp_path, monkeypatch):
    for variable in ("CDS_JAX_CACHE", "D4RL_DATASET_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    config = cds.load_config("ogbench:smoke" if name == "ogbench" else f"{name}:paper")
    found = outline(config)
    with load_domain(config)[0][-1].make_env() as env:
        assert found.data == cds.DataSizes.of_env(env, found.data.transitions)
    assert not found.notes and not list(tmp_path.iterdir())
    known = {"metaworld": (19, 4, 308_000, ()), "pickplace": (2, 6, None, (472, 472, 3))}
    assert name not in known or found.data == cds.DataSizes(*known[name])


def test_outlines_have_the_shapes_of_real_data():
    config = cds.load_config(str(ROOT / "examples/reach_config.py"))
    found = outline(config)
    table = prepare(load_domain(config)[0], None, config).table
    catalog, batch = random_batch(rows=4)
    sizes = cds.DataSizes(*catalog.sizes[:2], image_shape=catalog.sizes[2])
    pairs = [
        (found.table(), table),
        (Outline(found.data, found.skills, True).table(), Table(*table[:7])),
        (Outline(sizes, (None,) * 3, True).batch(4), batch),
    ]
    for pair in pairs:
        ours, real = ([(x.shape, x.dtype) for x in jax.tree.leaves(tree)] for tree in pair)
        assert ours == real


def test_a_users_functions_are_not_called(tmp_path):
    def outline_of(env, more=""):
        path = tmp_path / f"config_{len(more)}_{env}.py"
        path.write_text(CONFIG_FILE.format(env=env) + more)
        return outline(cds.load_config(str(path)))

    guessed = outline_of("Pendulum-v1")
    assert guessed.sizes == (3, 1, ()) and "1,000,000 transitions" in guessed.notes[0]
    assert not guessed.has_rows_to_share
    stated = outline_of(None, "def get_sizes(config): return cds.DataSizes(7, 2, 50)")
    assert stated.table().observations.shape == (50, 7)
    for more, message in [
        ("", "Define get_sizes"),
        ("def get_sizes(config): return 7, 2", "must return a cds_jax.DataSizes"),
        ("def get_sizes(config): return cds.DataSizes(7, 0.5)", "action_size takes whole numbers"),
    ]:
        with pytest.raises(cds.CdsError, match=message):
            outline_of(None, more)
