"""Runs in d3rlpy's own environment: trains one ReBRAC for all tasks, and acts when asked.

Each transition of a batch is labelled for a random task, which the networks get as a one-hot
input. The layers and learning rates are those of d3rlpy's reproduction script. The two penalties
are those of the ReBRAC command for the visual cube-single in FQL's README (Park et al. 2025).
"""

import json
import sys
import time

import numpy as np

BATCH_SIZE, LAYERS = 256, [256, 256, 256]


def main(path: str, seed: int, threads: int) -> None:
    answers, sys.stdout = sys.stdout, sys.stderr  # d3rlpy logs to stdout.
    import d3rlpy
    import torch

    torch.set_num_threads(threads)
    d3rlpy.seed(seed)
    data, random = dict(np.load(path)), np.random.default_rng(seed)
    count, task_count = data["rewards"].shape
    mean, std = data["observations"].mean(axis=0), data["observations"].std(axis=0) + 1e-3

    def inputs(observations: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        return np.hstack([(observations - mean) / std, np.eye(task_count)[tasks]], dtype="f4")

    def batch() -> "d3rlpy.dataset.TransitionMiniBatch":
        rows, tasks = (random.integers(high, size=BATCH_SIZE) for high in (count, task_count))
        return d3rlpy.dataset.TransitionMiniBatch(
            observations=inputs(data["observations"][rows], tasks),
            actions=data["actions"][rows],
            rewards=data["rewards"][rows, tasks, None],
            next_observations=inputs(data["next_observations"][rows], tasks),
            next_actions=data["actions"][rows],  # Unused, since the critic's penalty is 0.
            terminals=data["terminals"][rows, tasks, None].astype("f4"),
            intervals=np.ones((BATCH_SIZE, 1), "f4"),
            transitions=[],
        )

    learner = d3rlpy.algos.ReBRACConfig(
        batch_size=BATCH_SIZE,
        actor_learning_rate=1e-3,
        critic_learning_rate=1e-3,
        actor_encoder_factory=d3rlpy.models.VectorEncoderFactory(LAYERS),
        critic_encoder_factory=d3rlpy.models.VectorEncoderFactory(LAYERS, use_layer_norm=True),
        actor_beta=1.0,
        critic_beta=0.0,
    ).create("cpu:0")
    learner.create_impl((len(mean) + task_count,), data["actions"].shape[1])

    seconds = 0.0
    for request in map(json.loads, sys.stdin):
        if "until_seconds" in request:
            while seconds < request["until_seconds"]:
                started = time.perf_counter()
                learner.update(batch())
                seconds += time.perf_counter() - started
            answer = learner.grad_step
        else:
            observations = np.array(request["observations"])
            tasks = np.full(len(observations), request["task"])
            answer = learner.predict(inputs(observations, tasks)).tolist()
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
