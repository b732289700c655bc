"""What a sharing rule, more tasks and more data add to the time of an update."""

import numpy as np

from cds_jax.benchmark.timing import TrainingStep, race, ratio
from cds_jax.benchmark.updates import Plan, Report
from cds_jax.benchmark.workload import CASES, TASKS, TRANSITIONS, random_table
from cds_jax.training.devices import Devices


def _ratios(
    plan: Plan, measures: list[str], variants: list[tuple[dict, int, int]], rows: float = 1
) -> Report:
    """For each learner, the time of an update in each later variant over that in the first.

    A variant is changes to the config, a number of tasks and a number of transitions.
    """
    devices, cases = Devices.start(plan.config()), {}
    tables = [random_table(tasks, transitions) for _, tasks, transitions in variants]
    for i, (changes, _, _) in enumerate(variants):
        if changes.get("sharing.rule") == "screen":  # Without decisions it would be `match`.
            decisions = np.random.default_rng(0).integers(-1, 2, tables[i].rewards.shape, np.int8)
            tables[i] = tables[i]._replace(screened=decisions)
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
    rules = [({"sharing.rule": rule}, TASKS, TRANSITIONS) for rule in ("all", "cds", "screen")]
    return _ratios(plan, ["time_of_cds_over_all", "time_of_screen_over_all"], rules)


def tasks(plan: Plan) -> Report:
    """Ten times the tasks."""
    counts: list[tuple[dict, int, int]] = [({}, n, TRANSITIONS) for n in (TASKS, 10 * TASKS)]
    return _ratios(plan, ["time_per_row_of_30_tasks_over_3"], counts, rows=10)


def data(plan: Plan) -> Report:
    """Ten times the transitions."""
    sizes: list[tuple[dict, int, int]] = [({}, TASKS, n) for n in (1_000_000, 10_000_000)]
    return _ratios(plan, ["time_of_10m_transitions_over_1m"], sizes)
