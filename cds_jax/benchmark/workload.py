"""The reference work, and the count of its arithmetic."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import default_config, settled, update
from cds_jax.data.dataset import Dataset
from cds_jax.data.relabel import relabel
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task
from cds_jax.learners.cql_penalty import stride_for

TASKS, OBSERVATIONS, ACTIONS, TRANSITIONS = 3, 29, 8, 100_000

CASES: dict[str, dict[str, Any]] = {
    "cql_exact": {"learner": "cql"},
    "cql_sampled": {"learner": "cql", "cql.gradient_samples": 1},
    "iql": {"learner": "iql"},
}


def reference_config(changes: Mapping[str, Any]) -> ConfigDict:
    """128 rows a task, three layers of 256, two critics, 10 actions a proposal, float32."""
    plain = {"network.hidden": (256, 256, 256), "network.layer_norm": False, "backup_steps": 1}
    return update(default_config(), {**plain, "network.dtype": "float32", **changes})


def random_table(tasks: int = TASKS, transitions: int = TRANSITIONS) -> Table:
    random, rows = np.random.default_rng(0), transitions // tasks
    dataset = Dataset(
        observations=random.standard_normal((rows, OBSERVATIONS), np.float32),
        actions=2 * random.random((rows, ACTIONS), np.float32) - 1,
        rewards=random.standard_normal(rows, np.float32),
        next_observations=random.standard_normal((rows, OBSERVATIONS), np.float32),
        terminals=random.random(rows) < 0.01,
        episode_ends=np.ones(rows, bool),
    )
    return relabel([Task(str(i), dataset) for i in range(tasks)], [dataset] * tasks)


def flops_per_update(config: ConfigDict, tasks: int = TASKS) -> int:
    """The multiplications and additions in the matrix products that one update makes."""
    config = settled(config)
    hidden, critics = config.network.hidden, config.network.critics
    waves = 2 * len(config.network.fourier_inputs) * config.network.fourier_octaves
    inputs = OBSERVATIONS + waves + (0 if config.network.separate else tasks)
    state, action = 2 * inputs * hidden[0], 2 * ACTIONS * hidden[0]

    def trunk(outputs: int) -> int:
        return sum(2 * m * n for m, n in itertools.pairwise([*hidden, outputs]))

    def forward(outputs: int, actions: int = 0) -> int:
        return state + actions * action + max(actions, 1) * trunk(outputs)

    def trained(outputs: int, actions: int = 0) -> int:
        """Backwards, a layer takes one product for its weights and, but for the first, one more."""
        return 2 * forward(outputs, actions) + max(actions, 1) * trunk(outputs)

    if config.learner == "iql":
        target = 0 if config.iql.trust_outcomes else forward(1, 1)
        row = critics * (target + trained(1, 1)) + forward(1) + trained(1) + trained(ACTIONS)
    else:
        proposals, draws = 3 * config.cql.proposals, config.cql.gradient_samples
        penalty = forward(1, proposals) + trained(1, draws) if draws else trained(1, proposals)
        penalty //= stride_for(config.cql.penalty_stride, draws, config.cql.proposals)
        climb = 2 * (forward(1, 1) - state)  # Forwards, and back to the action alone.
        critic = trained(1, 1) + penalty + forward(1, config.cql.backup_actions) + climb
        row = critics * critic + forward(2 * ACTIONS) + trained(2 * ACTIONS)
    return tasks * config.batch_size * row
