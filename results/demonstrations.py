"""Trains the default on the Push-T demonstrations, with their rewards and without.

taskset -c 0 python -m results.demonstrations PUSHT_ZARR SEED
"""

import sys
import tempfile
import time

import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.installation import commit
from results.problems.pusht import get_config, get_tasks
from results.store import grouped, read, replace
from results.tables import text_table


def demonstrations() -> str:
    def line(name: str, rows: list[dict[str, str]]) -> list[str]:
        scores, successes, minutes = (
            np.array([float(row[x]) for row in rows]) for x in ("score", "success", "minutes")
        )
        means = f"{scores.mean():.2f}", f"{successes.mean():.0%}", f"{minutes.mean():.1f}"
        return [name, *means, ", ".join(f"{x:.2f}" for x in scores)]

    lines = (line(*x) for x in grouped("experiment", read("demonstrations")).items())
    return text_table(["Push-T", "best coverage", "success", "minutes", "by seed"], lines)


def main(path: str, seed: int) -> None:
    for rewards in (True, False):
        config = update(get_config(), {"seed": seed, "pusht.path": path, "pusht.rewards": rewards})
        started = time.process_time()
        with tempfile.TemporaryDirectory() as workdir:
            mean = cds.train(get_tasks(config), config, workdir)["mean"]
        row = {
            "score": f"{mean['return']:.3f}",
            "success": f"{mean['success']:.2f}",
            "minutes": f"{(time.process_time() - started) / 60:.1f}",
            "commit": commit(),
        }
        name = "with rewards" if rewards else "without rewards"
        replace("demonstrations", [row], experiment=name, seed=str(seed))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
