"""Scores a random policy, and a run's policy with its images blanked, on the ten pixel tasks.

python -m results.pickplace_controls WORKDIR > results/pickplace-controls.csv
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import TransformAction, TransformObservation

import cds_jax as cds
from cds_jax.evaluation.summary import recover_tasks


def blanked(task: cds.Task) -> gymnasium.Env:
    def blank(observation: Any) -> Any:
        return {**observation, "image": np.zeros_like(observation["image"])}

    return TransformObservation(task.make_env(), blank, None)


def at_random(task: cds.Task, terminates: bool = True) -> gymnasium.Env:
    env = task.make_env()
    highest = [1, 1, 1, 1, 1, 1 if terminates else 0]
    return TransformAction(env, lambda _: env.np_random.uniform(-1, highest), None)


CONTROLS: dict[str, Callable[..., gymnasium.Env]] = {
    "images blanked": blanked,
    "random actions": at_random,
    "random for all 25 steps": functools.partial(at_random, terminates=False),
}


def main(workdir: str) -> None:
    tasks = recover_tasks(cds.load_policy(workdir))
    columns = []
    for control in CONTROLS.values():
        changed = [dataclasses.replace(t, env=functools.partial(control, t)) for t in tasks]
        columns.append(cds.evaluate(workdir, changed)["tasks"])
    print(",".join(["success", *CONTROLS]))
    for task in tasks:
        print(",".join([task.name, *(f"{column[task.name]['success']:.0%}" for column in columns)]))


if __name__ == "__main__":
    main(sys.argv[1])
