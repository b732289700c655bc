"""Tunes with the environments hidden, and then scores the choice and every candidate in them.

python -m results.blind_tuning CONFIG SEED FOLDER

The rows go to tuning.csv. The minutes count only if the folder was empty.
"""

import dataclasses
import sys
import time
from pathlib import Path

import numpy as np

import cds_jax as cds
from cds_jax.analysis.scores import Scores
from cds_jax.analysis.suite import Suite, read_ranges
from cds_jax.config import update
from cds_jax.domains import load_domain
from cds_jax.evaluation.memo import forget
from cds_jax.evaluation.summary import ranking_score
from cds_jax.installation import commit
from cds_jax.storage.tuning import Tuning
from results.store import FOLDER, Record, grouped, read, replace
from results.tables import lead, text_table

EPISODES = 30


def main(name: str, seed: str, folder: Path) -> None:
    config = update(cds.load_config(name), {"seed": int(seed), "eval.every": 0})
    tasks, pool = load_domain(config)
    blind = [dataclasses.replace(task, env=None) for task in tasks]
    minutes, workdirs = {}, {"single": folder / "single", "tuned": folder / "tuned"}
    for label, function in (("single", cds.train), ("tuned", cds.tune)):
        forget()  # Each pays for its own model of the dynamics.
        started = time.perf_counter()
        function(blind, config, workdirs[label], pool=pool)
        minutes[label] = f"{(time.perf_counter() - started) / 60:.1f}"

    tuning = Tuning.read(workdirs["tuned"])
    assert tuning
    for workdir in sorted(workdirs["tuned"].glob(f"*/seed_{seed}")):
        policy = cds.load_policy(workdir)
        if policy.step < config.steps:  # It was dropped early, and hindsight needs its end.
            changes = {"checkpoint.stop_at": None, "eval.estimate": False}
            cds.train(blind, update(policy.record.config, changes), workdir, pool=pool)
        workdirs[workdir.parent.name] = workdir

    rows = [
        {
            "candidate": label,
            "task": task,
            "score": f"{ranking_score(scores):.5g}",
            "choice": tuning.choices[task]["candidate"] if label == "tuned" else "",
            "minutes": minutes.get(label, ""),
            "commit": commit(),
        }
        for label, workdir in workdirs.items()
        for task, scores in cds.evaluate(workdir, tasks, episodes=EPISODES)["tasks"].items()
    ]
    replace("tuning", rows, experiment=name, seed=seed)


def _choices(rows: list[Record]) -> Scores:
    """The scores of a single run, of the tuned policy, and of each task's best candidate.

    A tuning is evaluated on fresh episodes. Its choices saw no episode here, so they are scored on
    the same ones as the single run.
    """
    chosen = {(x["seed"], x["task"], x["choice"]) for x in rows if x["choice"]}
    rows = [x for x in rows if not x["choice"]]
    rows += [
        x | {"candidate": "tuned"} for x in rows if (x["seed"], x["task"], x["candidate"]) in chosen
    ]
    seeds = grouped("seed", rows)

    def best(own: list[Record], *names: str) -> dict[str, tuple[float, float]]:
        tasks = grouped("task", (x for x in own if not names or x["candidate"] in names))
        return {task: (max(float(x["score"]) for x in among), 0.0) for task, among in tasks.items()}

    among = {"one run": ["single"], "tuned": ["tuned"], "best in hindsight": []}
    variants = {k: [best(own, *names) for own in seeds.values()] for k, names in among.items()}
    return Scores("return", variants, dict.fromkeys(among, tuple(map(int, seeds))))


def blind_tuning() -> str:
    """In the points of suite.csv."""
    experiments = grouped("experiment", read("tuning"))
    scores = {name: _choices(rows) for name, rows in experiments.items()}
    points = Suite.of_scores(scores, read_ranges(FOLDER / "suite.csv")).points

    def line(name: str | None) -> list[str]:
        runs = grouped("candidate", experiments[name] if name else read("tuning"))
        one, whole = (np.sum([float(x["minutes"]) for x in runs[k]]) for k in ("single", "tuned"))
        means = (points.number(points.estimate(x, name).mean) for x in points.variants)
        return [
            name or "mean",
            *means,
            lead(points, "tuned", "one run", name),
            f"{whole / one:.1f}",
        ]

    header = ["points", *points.variants, "tuned minus one run", "cost in runs"]
    return text_table(header, map(line, [*experiments, None]))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
