"""What `cds benchmark` measures: each learner's update, beside the machine's limit."""

import copy
import platform
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.benchmark.timing import (
    PRODUCT_SIZES,
    Contender,
    TrainingStep,
    matrix_product,
    race,
    ratio,
)
from cds_jax.benchmark.workload import (
    CASES,
    flops_per_update,
    random_table,
    reference_config,
)
from cds_jax.config import default_config, update, validate
from cds_jax.config.loading import load_config
from cds_jax.domains.simulation import usable_cores
from cds_jax.errors import choose
from cds_jax.training.cores import offer_cores
from cds_jax.training.devices import Devices, multiplies_bfloat16

Report = dict[str, Any]


class Plan(NamedTuple):
    """`adjust` changes each case's config, as the launcher's flags ask."""

    rounds: int
    seconds: float
    adjust: Callable[[ConfigDict], ConfigDict]
    cases: Sequence[str] = ()  # Those to time; all by default.

    def config(self, *changes: Mapping[str, Any]) -> ConfigDict:
        config = self.adjust(reference_config({}))
        for change in changes:
            update(config, change)
        validate(config)
        return config


def hardware() -> Report:
    return {
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "cores": usable_cores(),
        "machine": platform.machine(),
        "bfloat16_instructions": multiplies_bfloat16(),
        "jax": jax.__version__,
    }


def _update_cases(plan: Plan) -> dict[str, ConfigDict]:
    """The reference work and the sizes that people run, in float32 and then in bfloat16."""
    bases = {name: plan.config(changes) for name, changes in CASES.items()}
    bases |= {
        "default": plan.adjust(default_config()),
        "antmaze": plan.adjust(load_config("antmaze", ["--config.iql.trust_outcomes"])),
    }
    configs = {
        name + suffix: update(copy.deepcopy(config), {"network.dtype": dtype})
        for suffix, dtype in [("", "float32"), ("_bfloat16", "bfloat16")]
        for name, config in bases.items()
    }
    return {name: choose(configs, name, "case") for name in plan.cases or configs}


def updates(plan: Plan, peers: Mapping[tuple[str, str], Contender] = {}) -> Report:
    """Each case beside the float32 matrix-product rate, and any `peers` by library and learner."""
    offer_cores()
    table, configs = random_table(), _update_cases(plan)
    devices = {name: Devices.start(config) for name, config in configs.items()}
    contenders = {f"product {size}": matrix_product(size) for size in PRODUCT_SIZES}
    for name, config in configs.items():
        contenders[name] = TrainingStep(config, table, devices[name]).compile()
    contenders |= {" ".join(key): peer for key, peer in peers.items()}
    rates = race(contenders, plan.rounds, plan.seconds)

    one_device = max(
        (2 * size**3 * rates[f"product {size}"] for size in PRODUCT_SIZES), key=np.median
    )
    # On a CPU, one device's product takes every core already.
    mesh = None if jax.default_backend() == "cpu" else next(iter(devices.values())).mesh
    limit, cases = one_device * (mesh.size if mesh else 1), {}
    for name, config in configs.items():
        flops = flops_per_update(config)
        cases[name] = {
            "updates_per_second": float(np.median(rates[name])),
            "gflop_per_update": flops / 1e9,
            "share_of_limit": ratio(flops * rates[name], limit),
        }
        for library, learner in peers:
            if name.removesuffix("_bfloat16") in CASES and config.learner == learner:
                theirs = rates[f"{library} {learner}"]
                cases[name][f"{library}_updates_per_second"] = float(np.median(theirs))
                cases[name][f"times_{library}"] = ratio(rates[name], theirs)
    return {"cases": cases, "limit_gflops": float(np.median(limit)) / 1e9}
