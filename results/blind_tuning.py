"""Tunes with the environments hidden, and then scores the choice and every candidate in them.

python -m results.blind_tuning CONFIG SEED FOLDER

The rows go to tuning.csv. The minutes count only if the folder was empty.
"""

import dataclasses
import sys
import time
from pathlib import Path

import cds_jax as cds
from cds_jax.config import update
from cds_jax.domains import load_domain
from cds_jax.evaluation.summary import ranking_score
from cds_jax.installation import commit
from cds_jax.storage.tuning import Tuning
from results.store import replace

EPISODES = 30


def main(name: str, seed: str, folder: Path) -> None:
    config = update(cds.load_config(name), {"seed": int(seed), "eval.every": 0})
    tasks, pool = load_domain(config)
    blind = [dataclasses.replace(task, env=None) for task in tasks]
    minutes, workdirs = {}, {"single": folder / "single", "tuned": folder / "tuned"}
    for label, function in (("single", cds.train), ("tuned", cds.tune)):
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


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
