"""Runs in d3rlpy's own environment: makes as many updates of the reference work as it is told.

Each line of input is a learner and a count. Each answer is one line, once the work is done.
"""

import json
import sys

import numpy as np


def main() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr  # d3rlpy logs to stdout.
    import d3rlpy
    import torch

    work, random = json.loads(sys.argv[1]), np.random.default_rng(0)
    rows, device = work["transitions"], "cuda:0" if torch.cuda.is_available() else "cpu:0"
    torch.set_num_threads(work["threads"])
    dataset = d3rlpy.dataset.MDPDataset(
        random.standard_normal((rows, work["inputs"]), np.float32),
        random.uniform(-1, 1, (rows, work["actions"])).astype(np.float32),
        random.standard_normal((rows, 1), np.float32),
        terminals=np.arange(rows) % 100 == 99,
    )
    layers = d3rlpy.models.VectorEncoderFactory(work["hidden"])
    common = {
        "batch_size": work["batch_size"],
        "n_critics": 2,
        "actor_encoder_factory": layers,
        "critic_encoder_factory": layers,
    }
    # A rate of 0 turns off the Lagrange step, which would score every proposal a second time.
    cql = d3rlpy.algos.CQLConfig(
        **common, n_action_samples=work["proposals"], alpha_learning_rate=0
    )
    iql = d3rlpy.algos.IQLConfig(**common, value_encoder_factory=layers)
    learners = {"cql": cql.create(device), "iql": iql.create(device)}
    for learner in learners.values():
        learner.build_with_dataset(dataset)

    print(d3rlpy.__version__, file=answers, flush=True)
    for line in sys.stdin:
        name, count = line.split()
        for _ in range(int(count)):
            learners[name].update(dataset.sample_transition_batch(work["batch_size"]))
        print("done", file=answers, flush=True)


if __name__ == "__main__":
    main()
