"""What an accelerator should reach, and whether the measurements show it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tools.gpu.real_logs import PROBLEMS
from tools.gpu.speed import TIMED_LEARNERS
from tools.gpu.workers import Report


class Goal(NamedTuple):
    """`met` is None if it is not measured. Missing a `required` goal means a wrong result."""

    name: str
    figure: float | None
    met: bool | None
    required: bool = False


def _at(report: Any, *path: str) -> Any:
    for key in path:
        report = (report or {}).get(key)
    return report


def _bounded(name: str, figure: float | None, low: float = -np.inf, high: float = np.inf) -> Goal:
    return Goal(name, figure, None if figure is None else bool(low <= figure <= high))


def least_return(reference: list[Report]) -> float:
    """The CPU's mean over seeds, less three standard errors of a difference of two such means."""
    returns, errors = np.transpose([[x["return"], x["standard_error"]] for x in reference])
    std = max(returns.std(ddof=1), errors.mean())
    return float(returns.mean() - 3 * std * np.sqrt(2 / len(returns)))


def _scores_as_on_a_cpu(report: Report, problem: str) -> Goal:
    name, runs = f"{problem}: mean return as on a CPU", []
    for measurement in ("real_logs", "reference"):
        run = _at(report, measurement, "results", problem)
        if _at(run, "scores") and all("return" in score for score in run["scores"]):
            runs.append(run)
        elif not runs:
            return Goal(name, None, None)
    mean = float(np.mean([score["return"] for score in runs[0]["scores"]]))
    if len(runs) == 1 or runs[0]["settings"] != runs[1]["settings"]:
        return Goal(f"{name} (first run --parts=reference)", mean, None)
    return Goal(name, mean, mean >= least_return(runs[1]["scores"]), required=True)


def goals(report: Report) -> Iterator[Goal]:
    def results(measurement: str, *path: str) -> Any:
        return _at(report, measurement, "results", *path)

    for learner, found in (results("agreement") or {}).items():
        if isinstance(found, dict):
            error, passed = _at(found, "float32", "relative_error"), found.get("passed")
            yield Goal(f"{learner}: agrees with the CPU, and resumes", error, passed, required=True)
    for problem in PROBLEMS:
        yield _scores_as_on_a_cpu(report, problem)
    for learner, peer, least in [
        ("cql", "JaxCQL", 5),
        ("cql", "JAX-CORL", 1.5),
        ("iql", "JAX-CORL", 1.5),
    ]:
        times = results("peers", f"{learner} x1", f"times_{peer}")
        yield _bounded(f"{learner}: {least} times as fast as {peer}", times, low=least)
    for learner in TIMED_LEARNERS:
        times = results("seeds", f"{learner} x64", "time_over_one_seed")
        yield _bounded(f"{learner}: 64 seeds in 8 times the time of one", times, high=8)
    cases = (results("kernels") or {}).items()
    shares = [
        case["share_of_rule"]
        for name, case in cases
        if name.split()[0] in TIMED_LEARNERS and "share_of_rule" in case
    ]
    yield _bounded("the rule takes at most 5% of an update", max(shares, default=None), high=0.05)
    for run in ("states", "images", "cameras small"):
        idle = results(*run.split(), "idle_share")
        yield _bounded(f"{run}: the device idles under 10%", idle, high=0.1)
    for kind in ("frozen", "small"):
        rate = results("cameras", kind, "chunks_per_second")
        yield _bounded(f"cameras {kind}: 10 chunks a second", rate, low=10)
