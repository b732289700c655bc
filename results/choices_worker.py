"""Runs in d3rlpy's own environment: trains its DiscreteCQL, and acts when asked.

Its defaults are for Atari's millions of updates. Here it has our batch size, standardised
observations, a higher learning rate and a target that keeps up with a short run.
"""

import json
import sys
import time

import numpy as np


def main(path: str, seed: int, alpha: float) -> None:
    answers, sys.stdout = sys.stdout, sys.stderr  # d3rlpy logs to stdout.
    import d3rlpy
    import torch

    torch.set_num_threads(1)
    d3rlpy.seed(seed)
    data = np.load(path)
    ends, terminals = data["episode_ends"], data["terminals"]
    actions = data["actions"].astype(int)
    log = d3rlpy.dataset.MDPDataset(
        data["observations"], actions, data["rewards"], terminals, ends & ~terminals
    )
    scaler = d3rlpy.preprocessing.StandardObservationScaler(
        mean=data["observations"].mean(axis=0), std=data["observations"].std(axis=0)
    )
    learner = d3rlpy.algos.DiscreteCQLConfig(
        alpha=alpha,
        batch_size=128,
        learning_rate=5e-4,
        target_update_interval=100,
        observation_scaler=scaler,
    ).create("cpu:0")
    learner.build_with_dataset(log)

    seconds = 0.0
    for request in map(json.loads, sys.stdin):
        if "until_step" in request:
            started = time.process_time()
            while learner.grad_step < request["until_step"]:
                learner.update(log.sample_transition_batch(learner.batch_size))
            answer = seconds = seconds + time.process_time() - started
        else:
            answer = learner.predict(np.array(request["observations"], np.float32)).tolist()
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
