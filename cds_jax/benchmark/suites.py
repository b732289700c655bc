"""What `benchmark` measures. Each suite returns its cases, and figures about the whole."""

import platform
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.benchmark.images import paper_step, stream
from cds_jax.benchmark.learning import SETTINGS, shares_of_best
from cds_jax.benchmark.peer import D3rlpy
from cds_jax.benchmark.timing import PRODUCT_SIZES, matrix_product, race, ratio, training_step
from cds_jax.benchmark.workload import (
    CASES,
    TASKS,
    TRANSITIONS,
    flops_per_update,
    random_table,
    reference_config,
)
from cds_jax.config import update, validate
from cds_jax.simulation import usable_cores
from cds_jax.training.devices import Devices

Report = dict[str, Any]


class Plan(NamedTuple):
    """`adjust` changes each case's config, as the launcher's flags ask."""

    rounds: int
    seconds: float
    adjust: Callable[[ConfigDict], ConfigDict]
    peer: D3rlpy | None = None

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
        "jax": jax.__version__,
    }


def updates(plan: Plan) -> Report:
    """Each learner beside the matrix-product rate, and beside the peer."""
    devices, table = Devices.start(plan.config()), random_table()
    configs = {name: plan.config(changes) for name, changes in CASES.items()}
    contenders = {f"product {size}": matrix_product(size) for size in PRODUCT_SIZES}
    contenders |= {name: training_step(config, table, devices) for name, config in configs.items()}
    if plan.peer:
        contenders |= {f"d3rlpy {name}": plan.peer.contender(name) for name in ("cql", "iql")}
    rates = race(contenders, plan.rounds, plan.seconds)

    one_device = max(
        (2 * size**3 * rates[f"product {size}"] for size in PRODUCT_SIZES), key=np.median
    )
    limit, cases = one_device * (devices.mesh.size if devices.mesh else 1), {}
    for name, config in configs.items():
        flops = flops_per_update(config)
        cases[name] = {
            "updates_per_second": float(np.median(rates[name])),
            "gflop_per_update": flops / 1e9,
            "share_of_limit": ratio(flops * rates[name], limit),
        }
        if plan.peer:
            theirs = rates[f"d3rlpy {config.learner}"]
            cases[name]["d3rlpy_updates_per_second"] = float(np.median(theirs))
            cases[name]["times_d3rlpy"] = ratio(rates[name], theirs)
    report = {"cases": cases, "limit_gflops": float(np.median(limit)) / 1e9}
    return report | ({"d3rlpy": plan.peer.version} if plan.peer else {})


def _pairs(
    plan: Plan, measure: str, variants: list[tuple[dict, int, int]], rows: float = 1
) -> Report:
    """For each learner, the time of an update in the second variant over that in the first.

    A variant is changes to the config, a number of tasks and a number of transitions.
    """
    devices, cases = Devices.start(plan.config()), {}
    tables = [random_table(tasks, transitions) for _, tasks, transitions in variants]
    for name, case in CASES.items():
        contenders = {
            str(i): training_step(plan.config(case, variants[i][0]), table, devices)
            for i, table in enumerate(tables)
        }
        first, second = race(contenders, plan.rounds, plan.seconds).values()
        cases[name] = {measure: ratio(first, second) / rows}
    return {"cases": cases}


def sharing(plan: Plan) -> Report:
    """What the CDS weights cost."""
    rules = [({"sharing.rule": rule}, TASKS, TRANSITIONS) for rule in ("all", "cds")]
    return _pairs(plan, "time_of_cds_over_all", rules)


def tasks(plan: Plan) -> Report:
    """Ten times the tasks."""
    counts: list[tuple[dict, int, int]] = [({}, n, TRANSITIONS) for n in (TASKS, 10 * TASKS)]
    return _pairs(plan, "time_per_row_of_30_tasks_over_3", counts, rows=10)


def data(plan: Plan) -> Report:
    """Ten times the transitions."""
    sizes: list[tuple[dict, int, int]] = [({}, TASKS, n) for n in (1_000_000, 10_000_000)]
    return _pairs(plan, "time_of_10m_transitions_over_1m", sizes)


def learning(plan: Plan) -> Report:
    """Learning per step, with the exact gradient and the sampled one."""
    cases = {}
    for name in ("cql_exact", "cql_sampled"):
        for seed, shares in shares_of_best(plan.config(SETTINGS, CASES[name])).items():
            cases[f"{name}, {seed}"] = shares
    return {"cases": cases}


SUITES: dict[str, Callable[[Plan], Report]] = {
    "updates": updates,
    "sharing": sharing,
    "tasks": tasks,
    "data": data,
    "learning": learning,
    "stream": stream,
    "paper_step": paper_step,
}
