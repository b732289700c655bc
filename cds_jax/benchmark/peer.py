"""Other libraries as contenders, each in a process and environment of its own."""

import json
import subprocess
import tempfile
from pathlib import Path

from cds_jax.benchmark.timing import Contender
from cds_jax.benchmark.workload import ACTIONS, OBSERVATIONS, TASKS, TRANSITIONS, reference_config
from cds_jax.domains.simulation import usable_cores
from cds_jax.errors import CdsError


class Peer:
    """Start one before JAX has a backend. It idles between its turns, and computes in float32."""

    name: str  # That of its worker, and in the report.
    learners: tuple[str, ...]
    needs: str

    def __init__(self, python: str, **details: str) -> None:
        config = reference_config({})
        work = {
            "transitions": TRANSITIONS,
            "inputs": OBSERVATIONS + TASKS,
            "actions": ACTIONS,
            "hidden": config.network.hidden,
            "batch_size": TASKS * config.batch_size,
            "proposals": config.cql.proposals,
            "threads": usable_cores(),
            **details,
        }
        worker = Path(__file__).with_name(f"{self.name}_worker.py")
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
            raise CdsError(
                f"{self.name} failed in {self._python}: {reason}. It needs {self.needs}."
            )
        return answer

    def contender(self, learner: str) -> Contender:
        def run(updates: int) -> None:
            print(learner, updates, file=self._process.stdin, flush=True)
            self._answer()

        return run

    def close(self) -> None:
        self._process.communicate()
        self._log.close()


class D3rlpy(Peer):
    name, learners, needs = "d3rlpy", ("cql", "iql"), "d3rlpy 2.x there"


class JaxCql(Peer):
    name, learners, needs = "jaxcql", ("cql",), "JAX, Flax and: pip install distrax mlxu"

    def __init__(self, python: str, checkout: str) -> None:
        folder = Path(checkout).expanduser().absolute()
        if not (folder / "JaxCQL" / "conservative_sac.py").is_file():
            raise CdsError(
                f"{folder} is no checkout of JaxCQL: it has no JaxCQL/conservative_sac.py."
            )
        super().__init__(python, checkout=str(folder))
