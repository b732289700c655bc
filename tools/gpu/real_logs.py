"""Trains real logs to the end with the defaults, and scores the restored policies on a CPU."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import cds_jax as cds
from cds_jax.config import flatten, update
from cds_jax.domains import load_domain
from tools.gpu.workers import Pool, Report, Request, Workers, outcome

ROOT = Path(__file__).parent.parent.parent
SEEDS = (0, 1, 2)
# They differ between machines, and leave the algorithm as it is.
LOCAL_FIELDS = ("domain", "network.dtype", "devices.", "pendulum.", "pusht.path")


class Problem(NamedTuple):
    config: Path
    log: str
    episodes: int


PROBLEMS = {
    "pendulum": Problem(ROOT / "tools/gpu/pendulum.py", "pendulum_v1.1.0.h5", 50),
    "pusht": Problem(ROOT / "results/problems/pusht.py", "pusht.zarr", 100),
}


def train(request: Request, name: str, workdir: Path) -> Report:
    """All seeds in one program."""
    problem, started = PROBLEMS[name], time.perf_counter()
    log, unscored = str(request.find(problem.log)), {"eval.episodes": 0, "eval.estimate": False}
    settings = {f"{name}.path": log, "seeds": SEEDS, **unscored}
    settings = request.settings(settings, {"steps": 25, "seeds": SEEDS[:2]})
    config = update(cds.load_config(str(problem.config)), settings)
    cds.train(load_domain(config)[0], config, workdir)
    used = flatten(cds.load_policy(workdir / "seed_0").record.config)
    chosen = sorted(item for item in used.items() if not item[0].startswith(LOCAL_FIELDS))
    return {
        "seeds": list(config.seeds),
        "steps": config.steps,
        "dtype": used["network.dtype"],
        "settings": hashlib.sha256(repr(chosen).encode()).hexdigest()[:12],
        "training_seconds": time.perf_counter() - started,
    }


def score(workdir: Path, episodes: int) -> Report:
    summary = cds.evaluate(workdir, episodes=episodes)
    (error,) = summary["return_errors"].values()
    return {"return": summary["mean"]["return"], "standard_error": error}


def _train_and_score(request: Request, workers: Workers, pool: Pool, label: str) -> Report:
    def solve(name: str) -> Report:
        if not request.find(PROBLEMS[name].log):
            return {"skipped": f"There is no {PROBLEMS[name].log} in {request.inputs}."}
        workdir = request.scratch / label / name
        report = outcome(pool.start(train, request, name, workdir), request)
        episodes = 2 if request.rehearse else PROBLEMS[name].episodes
        folders = [workdir / f"seed_{seed}" for seed in report.get("seeds", ())]
        futures = [workers.cpu.start(score, folder, episodes) for folder in folders]
        return report | {"scores": [outcome(future, request) for future in futures]}

    with ThreadPoolExecutor() as threads:
        return dict(zip(PROBLEMS, threads.map(solve, PROBLEMS), strict=True))


def real_logs(request: Request, workers: Workers) -> Report:
    return _train_and_score(request, workers, workers.device, "device")


def reference(request: Request, workers: Workers) -> Report:
    """The same on the CPU. It takes long, and needs no accelerator."""
    return _train_and_score(request, workers, workers.cpu, "cpu")
