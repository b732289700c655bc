"""Runs JaxCQL (young-geng/JaxCQL) from a checkout: as many reference updates as it is told.

Each line of input is a learner and a count. Each answer is one line, once the work is done.
"""

import json
import sys

import numpy as np


def main() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    work, random = json.loads(sys.argv[1]), np.random.default_rng(0)
    sys.path.insert(0, work["checkout"])
    import jax
    from JaxCQL import conservative_sac, jax_utils, model

    rows, sizes = work["transitions"], (work["inputs"], work["actions"])
    dataset = {
        "observations": random.standard_normal((rows, sizes[0]), np.float32),
        "actions": random.uniform(-1, 1, (rows, sizes[1])).astype(np.float32),
        "rewards": random.standard_normal(rows, np.float32),
        "next_observations": random.standard_normal((rows, sizes[0]), np.float32),
        "dones": (random.random(rows) < 0.01).astype(np.float32),
    }
    jax_utils.init_rng(0)
    layers = "-".join(map(str, work["hidden"]))
    learner = conservative_sac.ConservativeSAC(
        {"cql_n_actions": work["proposals"], "target_entropy": -float(sizes[1])},
        model.TanhGaussianPolicy(*sizes, layers),
        model.FullyConnectedQFunction(*sizes, layers),
    )

    print(f"jax {jax.__version__}", file=answers, flush=True)
    for line in sys.stdin:
        for _ in range(int(line.split()[1])):
            chosen = random.integers(rows, size=work["batch_size"])
            learner.train({name: column[chosen] for name, column in dataset.items()})
        jax.block_until_ready(learner.train_params)
        print("done", file=answers, flush=True)


if __name__ == "__main__":
    main()
