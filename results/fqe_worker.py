"""Runs in d3rlpy's own environment, and prints its FQE's value of the starts in an npz file.

The settings are d3rlpy's defaults, except that observations are standardised and the target network
is refreshed more often. Otherwise these updates would span only two horizons of 100 steps.
"""

import sys
from types import SimpleNamespace

import numpy as np

UPDATES, TARGET_UPDATE_INTERVAL = 20_000, 20


def main(path: str, discount: float) -> None:
    answer, sys.stdout = sys.stdout, sys.stderr  # d3rlpy logs to stdout.
    import d3rlpy
    import torch

    torch.set_num_threads(1)
    d3rlpy.seed(0)
    data, random = dict(np.load(path)), np.random.default_rng(0)
    mean, std = data["observations"].mean(axis=0), data["observations"].std(axis=0) + 1e-3
    for name in ("observations", "next_observations", "starts"):
        data[name] = (data[name] - mean) / std

    columns: dict[str, np.ndarray] = {}
    # FQE asks the policy for nothing but its actions in each batch's next observations.
    policy = SimpleNamespace(predict_best_action=lambda _: torch.tensor(columns["next_actions"]))
    config = d3rlpy.ope.FQEConfig(gamma=discount, target_update_interval=TARGET_UPDATE_INTERVAL)
    fqe = d3rlpy.ope.FQE(SimpleNamespace(impl=policy), config, "cpu:0")
    fqe.create_impl(mean.shape, data["actions"].shape[1])
    names = "observations", "actions", "rewards", "next_observations", "next_actions", "terminals"
    for _ in range(UPDATES):
        rows = random.integers(len(data["rewards"]), size=config.batch_size)
        columns = {name: data[name][rows].reshape(len(rows), -1).astype("f4") for name in names}
        intervals = np.ones((len(rows), 1), "f4")
        fqe.update(
            d3rlpy.dataset.TransitionMiniBatch(**columns, intervals=intervals, transitions=[])
        )
    print(fqe.predict_value(data["starts"], data["first_actions"]).mean(), file=answer)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
