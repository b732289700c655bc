"""Other libraries as contenders on the reference work, each in a process of its own."""

import json
import os
import select
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from ml_collections import ConfigDict

from cds_jax.benchmark.workload import ACTIONS, OBSERVATIONS, TASKS, TRANSITIONS
from cds_jax.domains.simulation import usable_cores
from cds_jax.errors import CdsError

ROOT = Path(__file__).parent.parent


class Library(NamedTuple):
    learners: tuple[str, ...]
    needs: str
    source_file: str = ""  # Of a library that runs from a checkout.


LIBRARIES = {
    "JaxCQL": Library(("cql",), "pip install distrax mlxu", "JaxCQL/conservative_sac.py"),
    "JAX-CORL": Library(("cql", "iql"), "pip install distrax pydantic", "algos/cql.py"),
    "d3rlpy": Library(("cql", "iql"), "d3rlpy 2.x"),
}


class Peer:
    """One learner of a library, in float32. It compiles at once, and idles between its turns."""

    def __init__(
        self,
        library: str,
        config: ConfigDict,
        checkout: Path = Path(),
        python: str = sys.executable,
        xla_flags: str = "",
    ) -> None:
        checkout, source_file = checkout.expanduser().absolute(), LIBRARIES[library].source_file
        if source_file and not (checkout / source_file).is_file():
            raise CdsError(f"{checkout} is no checkout of {library}: it has no {source_file}.")
        work = {
            "library": library,
            "checkout": str(checkout),
            "learner": config.learner,
            "seeds": len(config.seeds) or 1,
            "transitions": TRANSITIONS,
            "inputs": OBSERVATIONS + TASKS,
            "actions": ACTIONS,
            "hidden": config.network.hidden,
            "batch_size": TASKS * config.batch_size,
            "proposals": config.cql.proposals,
            "threads": usable_cores(),
        }
        flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {xla_flags}".strip()}
        flags["JAX_TRACEBACK_FILTERING"] = "off"  # So that an error comes last.
        self._library, self._log = library, tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            [python, "-m", "tools.peer_worker", json.dumps(work)],
            cwd=ROOT,
            env=os.environ | flags,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )

    def wait(self, seconds: float | None = None) -> str:
        """Returns its version, once it has compiled."""
        assert self._process.stdout
        if not select.select([self._process.stdout], [], [], seconds)[0]:
            self.close()
            raise CdsError(f"{self._library} had not compiled when its time was up.")
        return self._answer()

    def _answer(self) -> str:
        assert self._process.stdout
        if answer := self._process.stdout.readline().strip():
            return answer
        self._log.seek(0)
        reason = (self._log.read().strip().splitlines() or ["no message"])[-1]
        needs = LIBRARIES[self._library].needs
        raise CdsError(f"{self._library} failed: {reason}. It needs: {needs}.")

    def __call__(self, updates: int) -> int:
        print(updates, file=self._process.stdin, flush=True)
        return int(self._answer())

    def close(self) -> None:
        self._log.close()
        with self._process:
            self._process.kill()
