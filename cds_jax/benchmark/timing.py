"""Times contenders in turns. A machine's speed drifts, so only ratios within a round count."""

import time
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.sampler import Table
from cds_jax.storage.trees import stack
from cds_jax.training.blocks import compile_block
from cds_jax.training.devices import Devices
from cds_jax.training.placement import BY_SEED
from cds_jax.training.step import Trainer

# Does its work at least so many times. When that is finished, it returns how many times.
Contender = Callable[[int], int]

PRODUCT_SIZES = (1_024, 2_048)


class TrainingStep:
    """The block of `train` as a contender, with sampling, sharing weights and all of the seeds.

    It is traced at once. `compile` is apart, since threads can do that for many at a time.
    """

    def __init__(self, config: ConfigDict, table: Table, devices: Devices) -> None:
        trainer = Trainer.create(config, table, [None] * table.rewards.shape[1], devices.mesh)
        seeds = config.seeds or [config.seed]
        self._table = devices.put(table)
        self._state = devices.put(stack([trainer.first_state(seed) for seed in seeds]))
        if mesh := trainer.placement.seed_mesh:
            self._state = jax.device_put(self._state, jax.NamedSharding(mesh, BY_SEED))
        block = compile_block(trainer, len(seeds))
        self.lowered = block.lower(self._state, self._table, np.int32(1))

    def compile(self) -> "TrainingStep":
        self._block = self.lowered.compile()
        return self

    def __call__(self, updates: int) -> int:
        self._state, metrics = self._block(self._state, self._table, np.int32(updates))
        jax.block_until_ready(metrics)
        return updates


def matrix_product(size: int) -> Contender:
    """Products of two float32 square matrices, 2 * size^3 operations each."""
    right = jax.random.normal(jax.random.key(0), (size, size)) / size**0.5
    left = jnp.ones((size, size))
    repeat = jax.jit(lambda x, y, count: jax.lax.fori_loop(0, count, lambda _, z: z @ y, x))

    def run(count: int) -> int:
        repeat(left, right, count).block_until_ready()
        return count

    return run


def race(contenders: Mapping[str, Contender], rounds: int, seconds: float) -> dict[str, np.ndarray]:
    """Each contender's repetitions a second in each round, from turns of about `seconds`."""

    def rate(contender: Contender, count: float) -> float:
        started = time.perf_counter()
        return contender(max(2, round(count))) / (time.perf_counter() - started)

    counts = {}
    for name, contender in contenders.items():
        contender(1)  # Warms up.
        # On an accelerator, two repetitions measure little but the cost of a call.
        counts[name] = seconds * rate(contender, seconds / 4 * rate(contender, 2))
    rates = [[rate(contenders[name], counts[name]) for name in counts] for _ in range(rounds)]
    return dict(zip(counts, np.transpose(rates), strict=True))


def ratio(above: np.ndarray, below: np.ndarray) -> float:
    """The median over rounds."""
    return float(np.median(above / below))
