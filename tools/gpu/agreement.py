"""Whether each learner's update agrees with the CPU's, and each resumes the other's run."""

import contextlib
import shutil
import tempfile
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.learners import LEARNERS
from cds_jax.storage.checkpoints import read_checkpoint
from cds_jax.training.placement import Placement
from tools.gpu.logs import image_tasks, state_tasks
from tools.gpu.workers import Report, Request, Workers, outcome

FLOAT32_TOLERANCE, BFLOAT16_TOLERANCE, RESUMED_TOLERANCE = 1e-3, 2e-2, 1e-2
UNTUNED = {"xla_gpu_autotune_level": 0}


class Case(NamedTuple):
    """A learner, and the columns of its log's actions."""

    learner: str
    settings: Mapping[str, Any] = {}
    amounts: int = 1
    choices: int = 0


# Each learner with its defaults, and those forms of one that have other losses.
CASES = {name: Case(name) for name in LEARNERS} | {
    "iql_flow": Case("iql", {"iql.extraction": "flow"}, choices=1),
    "cql_discrete": Case("cql", amounts=0, choices=1),
    "cql_mixed": Case("cql", choices=1),
}


def _workdir(request: Request, name: str, *words: str) -> Path:
    return request.scratch / "right" / "-".join([name, *words])


def _without_autotuning() -> contextlib.AbstractContextManager:
    """Choosing each product's fastest tiles would take a core a minute for every program."""
    jit = Placement.jit

    def untuned(*arguments: Any, options: Mapping[str, Any] = {}) -> Any:
        return jit(*arguments, options={**options, **UNTUNED})  # type: ignore[misc]

    return mock.patch.object(Placement, "jit", untuned)


def _train(request: Request, name: str, dtype: str, workdir: Path, until: int) -> list[int]:
    """Begins a default run, or goes on with one. Returns the steps that it made."""
    learner, changes, amounts, choices = CASES[name]
    settings = {"learner": learner, "network.dtype": dtype, "checkpoint.stop_at": until, **changes}
    settings |= {"log.every": 1, "eval.estimate": False, "data.held_out": 0.0, "devices.count": 1}
    config, steps = update(cds.default_config(), request.settings(settings)), set()
    # Left to itself, a GPU rounds the factors of float32 products to 11 bits.
    precision = jax.default_matmul_precision("highest" if dtype == "float32" else None)
    with precision, _without_autotuning(), tempfile.TemporaryDirectory() as folder:
        if LEARNERS[learner].takes_images:
            tasks = image_tasks(3, 48, Path(folder))
        else:
            tasks = state_tasks(3, amounts=amounts, choices=choices)
        cds.train(tasks, config, workdir, on_metrics=lambda step, _: steps.add(step))
    return sorted(steps - {0})


def first_update(request: Request, name: str, side: str, dtype: str) -> Report:
    _train(request, name, dtype, _workdir(request, name, side, dtype), 1)
    return {}


def resume(request: Request, name: str, side: str) -> Report:
    """Makes the second update of the run that `side` began."""
    workdir = _workdir(request, name, side, "resumed")
    shutil.copytree(_workdir(request, name, side, "float32"), workdir)
    steps = _train(request, name, "float32", workdir, 2)
    return {} if steps == [2] else {"error": f"The resumed run made the steps {steps}."}


def relative_error(found: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray]) -> float:
    """The largest |found - expected| / |expected| of two checkpoints' parts.

    Each network's first moments in Adam are a part, since they are its gradients. The other real
    numbers together are one more.
    """
    parts: dict[str, list[str]] = {}
    for name, array in expected.items():
        if array.dtype.kind == "f":
            parts.setdefault(name.rpartition(".mu")[0], []).append(name)
    errors = []
    for names in parts.values():
        ours, theirs = (np.hstack([x[n].ravel() for n in names]) for x in (found, expected))
        errors.append(np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) + 1e-30))
    return float(np.max(errors))


def compare(request: Request, name: str) -> Report:
    def error(step: int, first: tuple[str, str], second: tuple[str, str]) -> float:
        pair = (read_checkpoint(_workdir(request, name, *x), step) for x in (first, second))
        return relative_error(*pair)

    # Two devices round at different places, so they may differ by what rounding itself does.
    rounding = error(1, ("cpu", "bfloat16"), ("cpu", "float32"))
    checks = {
        "float32": (1, FLOAT32_TOLERANCE),
        "bfloat16": (1, max(BFLOAT16_TOLERANCE, 2 * rounding)),
        "resumed": (2, RESUMED_TOLERANCE),
    }
    found = {
        check: {"relative_error": error(step, ("device", check), ("cpu", check)), "tolerance": most}
        for check, (step, most) in checks.items()
    }
    return found | {"passed": all(x["relative_error"] <= x["tolerance"] for x in found.values())}


def _first_failure(futures: list[Future], request: Request) -> Report:
    return next(filter(None, (outcome(future, request) for future in futures)), {})


def agreement(request: Request, workers: Workers) -> Report:
    pools = {"device": workers.device, "cpu": workers.cpu}

    def check(name: str) -> Report:
        firsts = [
            pool.start(first_update, request, name, side, dtype)
            for side, pool in pools.items()
            for dtype in ("float32", "bfloat16")
        ]
        if failed := _first_failure(firsts, request):
            return failed
        crossed = zip(pools.values(), reversed(pools), strict=True)
        resumes = [pool.start(resume, request, name, side) for pool, side in crossed]
        return _first_failure(resumes, request) or outcome(
            workers.cpu.start(compare, request, name), request
        )

    names = [name for name, case in CASES.items() if case.learner in request.learners]
    with ThreadPoolExecutor(len(names)) as threads:
        return dict(zip(names, threads.map(check, names), strict=True))
