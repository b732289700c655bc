"""What devices exchange, and how a CPU's cores become devices. Each needs a fresh JAX."""

import json
import os
import re
import subprocess
import sys
from unittest import mock

import pytest

from cds_jax.domains.simulation import usable_cores
from tests.conftest import ROOT

COLLECTIVE = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("


def measure():
    import jax
    import numpy as np

    import cds_jax as cds
    from cds_jax.benchmark.workload import random_table
    from cds_jax.config import update
    from cds_jax.storage.trees import stack
    from cds_jax.training.blocks import compile_block
    from cds_jax.training.devices import Devices
    from cds_jax.training.feeds import table_feed
    from cds_jax.training.step import Trainer

    def start(name, **changes):
        config = update(cds.load_config(name), {"devices.compilation_cache": False, **changes})
        devices = Devices.start(config)
        return devices, Trainer.create(config, table, [None] * 3, devices.mesh)

    def collectives(trainer, state, seeds):
        program = compile_block(trainer, seeds).lower(state, table, np.int32(1)).compile().as_text()
        return len(re.findall(COLLECTIVE, program))

    table, found = random_table(3, 300), {}
    with mock.patch("cds_jax.training.devices.multiplies_bfloat16", return_value=False):
        for name in ("antmaze", "antmaze:smoke", "antmaze:paper"):
            found[name] = str(start(name)[0])
    with mock.patch("cds_jax.training.devices.multiplies_bfloat16", return_value=True):
        found["fast cores"] = [str(start("antmaze", seeds=seeds)[0]) for seeds in [(), (0, 1)]]
    _, trainer = start("antmaze:paper", **{"devices.count": 2, "network.hidden": (8,)})
    found["rows"] = collectives(trainer, jax.eval_shape(trainer.init, 0), 1)

    devices, together = start("antmaze:smoke", seeds=(4, 5), **{"devices.count": 2})
    alone = start("antmaze:smoke")[1]
    states = [alone.first_state(seed) for seed in (4, 5)]
    both = table_feed(together, devices.put(table), 2)(devices.put(stack(states)), 3)[0]
    found["seeds"] = collectives(together, both, 2)
    second = compile_block(alone)(states[1], table, np.int32(3))[0]
    errors = jax.tree.map(lambda x, y: np.abs(np.array(x, float)[1] - y).max(), both, second)
    print(json.dumps(found | {"error": float(max(jax.tree.leaves(errors)))}))


@pytest.fixture(scope="module")
def found():
    if usable_cores() < 2:
        pytest.skip("needs two cores")
    command = [sys.executable, "-c", f"from {__name__} import measure; measure()"]
    env = os.environ | {"JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=env))


def test_only_networks_that_gain_from_it_take_two_cores_as_devices(found):
    counts = [found[name] for name in ("antmaze", "antmaze:smoke", "antmaze:paper")]
    assert counts == ["2 x cpu", "1 x cpu", "1 x cpu"]


def test_cores_with_bfloat16_instructions_become_devices_only_for_whole_seeds(found):
    assert found["fast cores"] == ["1 x cpu", "2 x cpu"]


def test_devices_exchange_the_values_and_then_the_gradients(found):
    assert found["rows"] == 2


def test_seeds_on_separate_devices_exchange_nothing_and_learn_as_they_would_alone(found):
    assert found["seeds"] == 0
    assert found["error"] < 1e-5
