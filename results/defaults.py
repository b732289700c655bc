"""Trains the untouched default on each problem, beside its clone and its logs. It resumes.

python -m results.defaults DATA_FOLDER PROBLEM,... SEED,... [default|clone]

The folder holds zarr/pusht.zarr, minari/D4RL/door/human-v2 and imitation/pendulum_rollouts.npz.
"""

import itertools
import sys
import tempfile
import time

import jax
import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.installation import commit
from results.store import FOLDER, Record, grouped, read, replace
from results.tables import text_table

GENERATED = "ogbench.source=generated"
PROBLEMS = {
    "Push-T": [f"{FOLDER}/problems/pusht.py", "pusht.path={}/zarr/pusht.zarr"],
    "walker2d-Zen3": ["walker2d:untuned"],  # SAC makes other data on each kind of processor.
    "walker2d-Zen4": ["walker2d:untuned"],
    "Meta-World": ["metaworld:untuned"],
    "AntMaze": ["antmaze:untuned"],
    "stitch": ["ogbench", GENERATED],
    "restitch": ["ogbench:directed", GENERATED, "data.seed=1"],
    "cube": ["ogbench:cube", GENERATED],
    "cube-double": ["ogbench:million", GENERATED, "ogbench.dataset=cube-double-play"],
    "cube-double-deep": ["ogbench:million,deep", GENERATED, "ogbench.dataset=cube-double-play"],
    "scene": ["ogbench:million", GENERATED, "ogbench.dataset=scene-play"],
    "scene-deep": ["ogbench:million,deep", GENERATED, "ogbench.dataset=scene-play"],
    "door": [f"{FOLDER}/problems/door.py", "door.path={}/minari/D4RL/door/human-v2"],
    "hopper": [f"{FOLDER}/problems/hopper.py"],
    "mixer": [f"{FOLDER}/problems/mixer.py"],
    "swing": [f"{FOLDER}/problems/swing.py", "swing.path={}/imitation/pendulum_rollouts.npz"],
}
BY_RETURN = "Push-T", "walker2d-Zen3", "walker2d-Zen4", "door", "hopper", "mixer", "swing"


def logged_score(problem: str, task: cds.Task) -> float:
    """The mean over the task's own episodes, by the problem's measure."""
    log = resolve(task.data)
    assert isinstance(log, cds.Dataset)
    rows = log.observations, log.actions, log.next_observations
    rewards = task.label("reward", *rows) if task.reward else np.asarray(log.rewards)
    starts = np.flatnonzero(np.append(True, log.episode_ends[:-1]))
    best = np.maximum.reduceat(rewards, starts)
    if problem not in BY_RETURN:
        return float(np.mean(best > max(rewards.min(), -1)))  # OGBench counts unmet conditions.
    return float(np.mean(best if problem == "Push-T" else np.add.reduceat(rewards, starts)))


def train(folder: str, problem: str, seed: str, learner: str) -> list[Record]:
    name, *settings = PROBLEMS[problem]
    config = cds.load_config(name, [f"--config.{x.format(folder)}" for x in settings])
    update(config, {"seed": int(seed), "eval.every": 0})
    if learner == "clone":
        config.learner = "bc"
    tasks, pool = load_domain(config)
    logs = [logged_score(problem, task) for task in tasks]
    started, code = time.process_time(), commit()
    with tempfile.TemporaryDirectory() as workdir:
        scores = cds.train(tasks, config, workdir, pool=pool)["tasks"]
    facts = {"minutes": f"{(time.process_time() - started) / 60:.1f}", "commit": code}
    measure = "return" if problem in BY_RETURN else "success"
    return [
        {"task": task.name, "score": f"{scores[task.name][measure]:.4g}", "logs": f"{x:.4g}"}
        | facts
        for task, x in zip(tasks, logs, strict=True)
    ]


def defaults(*problems: str) -> str:
    """A problem that is named with a final slash gets a line for each task too."""

    def line(problem: str, title: str, rows: list[Record]) -> list[str]:
        def by_seed(learner: str, column: str) -> list[float]:
            runs = grouped("seed", (row for row in rows if row["learner"] == learner))
            return [float(np.mean([float(x[column]) for x in runs[s]])) for s in sorted(runs)]

        def text(values: list[float]) -> str:
            if not values:
                return "not run"
            mean = np.mean(values)
            if problem not in BY_RETURN:
                return f"{mean:.0%}"
            return f"{mean:.2f}" if abs(mean) < 10 else f"{mean:,.0f}"

        ours, minutes = by_seed("default", "score"), by_seed("default", "minutes")
        means = by_seed("default", "logs"), by_seed("clone", "score"), ours
        each = "; ".join(text([x]) for x in ours)
        return [title, *map(text, means), each, f"{max(minutes):.0f}" * (title == problem)]

    lines = []
    for named in problems:
        problem = named.rstrip("/")
        rows = read("defaults", experiment=problem)
        tasks = grouped("task", rows) if named != problem else {}
        lines.append(line(problem, problem, rows))
        lines += [line(problem, f"{problem}: {task}", own) for task, own in tasks.items()]
    return text_table(["problem", "logs", "clone", "default", "by seed", "minutes"], lines)


def main(folder: str, problems: str, seeds: str, learner: str = "default") -> None:
    for seed, problem in itertools.product(seeds.split(","), problems.split(",")):
        labels = {"experiment": problem, "learner": learner, "seed": seed}
        if not read("defaults", **labels):
            replace("defaults", train(folder, problem, seed, learner), **labels)
            jax.clear_caches()


if __name__ == "__main__":
    main(*sys.argv[1:])
