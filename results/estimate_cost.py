"""Times a run of the default settings on an experiment's logs, and then its first estimate.

python -m results.estimate_cost EXPERIMENT

The row goes to estimate-cost.csv. Run it on an idle machine.
"""

import dataclasses
import sys
import tempfile
import time

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.installation import commit
from results.store import read, replace
from results.tables import text_table


def main(name: str) -> None:
    tasks, pool = load_domain(cds.load_config(name))
    tasks = [dataclasses.replace(task, data=resolve(task.data), env=None) for task in tasks]
    config = update(cds.default_config(), {"eval.estimate": False})
    with tempfile.TemporaryDirectory() as workdir:
        started = time.perf_counter()
        cds.train(tasks, config, workdir, pool=pool)
        trained = time.perf_counter()
        cds.estimate(workdir, tasks, pool=pool)
        seconds = {"training": trained - started, "estimate": time.perf_counter() - trained}
    row = {part: f"{x:.0f}" for part, x in seconds.items()} | {"commit": commit()}
    replace("estimate-cost", [row], experiment=name)


def estimate_cost() -> str:
    lines = []
    for row in read("estimate-cost"):
        share = float(row["estimate"]) / float(row["training"])
        lines.append([row["experiment"], row["training"], row["estimate"], f"{share:.0%}"])
    return text_table(["seconds", "training", "estimate", "share"], lines)


if __name__ == "__main__":
    main(sys.argv[1])
