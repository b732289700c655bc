"""Gives d3rlpy's ReBRAC the data and the minutes of a finished run, and scores both as they go.

python -m results.race WORKDIR OTHER_ENV/bin/python > results/race.csv

The run needs `eval.every`. Start both on the same cores of the same machine.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import cast

import numpy as np

import cds_jax as cds
from cds_jax.analysis.runs import FinishedRun
from cds_jax.data.dataset import ROW_FIELDS
from cds_jax.data.relabel import relabel
from cds_jax.data.task import resolve
from cds_jax.domains.simulation import usable_cores
from cds_jax.evaluation.summary import evaluate_policy, recover_tasks
from cds_jax.storage.metrics import read_metrics
from results.peer_policy import PeerPolicy


def minutes_until(step: int, policy: cds.Policy, workdir: Path) -> float:
    metrics = [row for row in read_metrics(workdir) if row["step"] <= step]
    return FinishedRun(workdir, policy.record, {}, metrics).minutes


def main(workdir: Path, python: str) -> None:
    ours = cds.load_policy(workdir)
    tasks = recover_tasks(ours)
    table = relabel(tasks, [cast(cds.Dataset, resolve(task.data)) for task in tasks])
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.npz"), Path(__file__).with_name("race_worker.py")
        np.savez(data, **{name: getattr(table, name) for name in ROW_FIELDS})
        command = list(
            map(str, [python, "-I", script, data, ours.record.config.seed, usable_cores()])
        )
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as worker:
            peer = PeerPolicy(ours, worker)
            print("minutes,our updates,our success,d3rlpy's updates,d3rlpy's success")
            for row in (row for row in read_metrics(workdir) if "eval/success" in row):
                minutes = minutes_until(int(row["step"]), ours, workdir)
                updates = peer.ask(until_seconds=60 * minutes)
                success = evaluate_policy(peer, tasks)["mean"]["success"]
                own = f"{row['step']:.0f},{row['eval/success']:.1%}"
                print(f"{minutes:.1f},{own},{updates},{success:.1%}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
