"""d3rlpy as a contender, in a process and environment of its own."""

import json
import subprocess
import tempfile
from pathlib import Path

from cds_jax.benchmark.timing import Contender
from cds_jax.benchmark.workload import ACTIONS, OBSERVATIONS, TASKS, TRANSITIONS, reference_config
from cds_jax.errors import CdsError
from cds_jax.simulation import usable_cores


class D3rlpy:
    """Start it before JAX has a backend. It idles between its turns."""

    def __init__(self, python: str) -> None:
        config = reference_config({})
        work = {
            "transitions": TRANSITIONS,
            "inputs": OBSERVATIONS + TASKS,
            "actions": ACTIONS,
            "hidden": config.network.hidden,
            "batch_size": TASKS * config.batch_size,
            "proposals": config.cql.proposals,
            "threads": usable_cores(),
        }
        worker = Path(__file__).with_name("d3rlpy_worker.py")
        self._python, self._log = python, tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            [python, "-I", str(worker), json.dumps(work)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        self.version = self._answer()

    def _answer(self) -> str:
        assert self._process.stdout
        answer = self._process.stdout.readline().strip()
        if not answer:
            self._log.seek(0)
            reason = (self._log.read().strip().splitlines() or ["no message"])[-1]
            self.close()
            raise CdsError(f"d3rlpy failed in {self._python}: {reason}. It needs d3rlpy 2.x there.")
        return answer

    def contender(self, learner: str) -> Contender:
        def run(updates: int) -> None:
            print(learner, updates, file=self._process.stdin, flush=True)
            self._answer()

        return run

    def close(self) -> None:
        self._process.communicate()
        self._log.close()
