"""A peer's policy, which lives in a process of its own, in the place of ours."""

import json
import subprocess
import sys
from typing import Any

import numpy as np

import cds_jax as cds


class PeerPolicy(cds.Policy):
    """Plays the same episodes as `ours`, with the actions of the worker."""

    def __init__(self, ours: cds.Policy, worker: subprocess.Popen) -> None:
        super().__init__(ours.record, ours.step, ours.state)
        self._worker = worker

    def ask(self, **request: Any) -> Any:
        assert self._worker.stdout
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        answer = self._worker.stdout.readline()
        if not answer:
            sys.exit("d3rlpy's worker has ended. Its own error is printed above.")
        return json.loads(answer)

    def plan(
        self, observation: Any, task: str | None = None, noise: Any = None, warn: bool = True
    ) -> np.ndarray:
        actions = self.ask(observations=observation.tolist(), task=self.task_index(task))
        return np.array(actions, np.float32)[:, None]
