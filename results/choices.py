"""Sets the default learner and CQL beside d3rlpy's DiscreteCQL, on logs with discrete actions.

taskset -c 0 python -m results.choices ENV SEED [D3RLPY_ENV/bin/python]

Seconds are those of the process on its one core. Ours include preparing the data and compiling.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.evaluation.summary import evaluate_policy
from cds_jax.installation import commit
from results.peer_policy import PeerPolicy
from results.problems.choices import get_config, operators_log
from results.store import grouped, read, replace
from results.tables import text_table

STEPS, EPISODES = (2_000, 20_000), 50
D3RLPY_PENALTY = {"CartPole-v1": 1.0, "LunarLander-v3": 0.1}  # Its default fails to land.


def measure(task: cds.Task, seed: int, python: str | None, folder: Path) -> Iterator[tuple]:
    """Each learner with its updates, seconds and return."""
    log = task.data
    assert isinstance(log, cds.Dataset) and log.rewards is not None
    yield "the log", 0, 0, float(log.rewards.sum() / log.num_episodes)

    def score(policy: cds.Policy) -> float:
        return evaluate_policy(policy, [task], EPISODES)["mean"]["return"]

    for learner in ("iql", "cql"):
        for steps in STEPS:
            changes = {"learner": learner, "steps": steps, "seed": seed, "eval.episodes": 0}
            started, workdir = time.process_time(), folder / f"{learner}-{steps}"
            cds.train([task], update(get_config(), changes), workdir)
            seconds, ours = time.process_time() - started, cds.load_policy(workdir)
            yield learner, steps, seconds, score(ours)
    if python is None:
        return
    fields = "observations", "actions", "rewards", "terminals", "episode_ends"
    np.savez(folder / "log.npz", **{name: getattr(log, name) for name in fields})
    script, pipe = Path(__file__).with_name("choices_worker.py"), subprocess.PIPE
    command = [python, "-I", str(script), str(folder / "log.npz"), str(seed)]
    command.append(str(D3RLPY_PENALTY[str(task.env)]))
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as worker:
        peer = PeerPolicy(ours, worker)
        for steps in STEPS:
            yield "d3rlpy", steps, peer.ask(until_step=steps), score(peer)


def choices() -> str:
    names = {"iql": "the default", "cql": "our CQL", "d3rlpy": "d3rlpy's DiscreteCQL"}
    lines = []
    for env, rows in grouped("experiment", read("choices")).items():
        for learner, own in grouped("learner", rows).items():
            for steps, runs in grouped("steps", own).items():
                scores, seconds = ([float(x[k]) for x in runs] for k in ("score", "seconds"))
                cost = [f"{int(steps):,}", f"{np.mean(seconds):.0f}"] if int(steps) else ["", ""]
                by_seed = ", ".join(f"{x:.0f}" for x in scores) * bool(int(steps))
                lines.append(
                    [env, names.get(learner, learner), *cost, f"{np.mean(scores):.0f}", by_seed]
                )
    return text_table(["log", "learner", "updates", "seconds", "return", "by seed"], lines)


def main(env: str, seed: int, python: str | None = None) -> None:
    task = cds.Task("play", operators_log(env), env=env)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            {"learner": learner, "steps": str(steps), "seconds": f"{seconds:.1f}"}
            | {"score": f"{score:.1f}", "commit": commit()}
            for learner, steps, seconds, score in measure(task, seed, python, Path(folder))
        ]
    for learner, own in grouped("learner", rows).items():
        replace("choices", own, experiment=env, seed=str(seed), learner=learner)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
