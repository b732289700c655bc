"""What `benchmark` measures. Each suite returns its cases, and figures about the whole."""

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
    TASKS,
    TRANSITIONS,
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
    cases: Sequence[str] = ()  # Those of the `updates` suite to time; all by default.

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


def _ratios(
    plan: Plan, measures: list[str], variants: list[tuple[dict, int, int]], rows: float = 1
) -> Report:
    """For each learner, the time of an update in each later variant over that in the first.

    A variant is changes to the config, a number of tasks and a number of transitions.
    """
    devices, cases = Devices.start(plan.config()), {}
    tables = [random_table(tasks, transitions) for _, tasks, transitions in variants]
    for name, case in CASES.items():
        contenders = {
            str(i): TrainingStep(plan.config(case, variants[i][0]), table, devices).compile()
            for i, table in enumerate(tables)
        }
        first, *later = race(contenders, plan.rounds, plan.seconds).values()
        cases[name] = {x: ratio(first, y) / rows for x, y in zip(measures, later, strict=True)}
    return {"cases": cases}


def sharing(plan: Plan) -> Report:
    """What the weights of CDS and of the default rule cost."""
    rules = [({"sharing.rule": rule}, TASKS, TRANSITIONS) for rule in ("all", "cds", "match")]
    return _ratios(plan, ["time_of_cds_over_all", "time_of_match_over_all"], rules)


def tasks(plan: Plan) -> Report:
    """Ten times the tasks."""
    counts: list[tuple[dict, int, int]] = [({}, n, TRANSITIONS) for n in (TASKS, 10 * TASKS)]
    return _ratios(plan, ["time_per_row_of_30_tasks_over_3"], counts, rows=10)


def data(plan: Plan) -> Report:
    """Ten times the transitions."""
    sizes: list[tuple[dict, int, int]] = [({}, TASKS, n) for n in (1_000_000, 10_000_000)]
    return _ratios(plan, ["time_of_10m_transitions_over_1m"], sizes)


SUITES: dict[str, Callable[[Plan], Report]] = {
    "updates": updates,
    "sharing": sharing,
    "tasks": tasks,
    "data": data,
}
