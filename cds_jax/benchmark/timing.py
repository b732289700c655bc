"""Times contenders in turns. A machine's speed drifts, so only ratios within a round count."""

import time
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.sampler import Table
from cds_jax.training.blocks import compile_block
from cds_jax.training.devices import Devices
from cds_jax.training.step import Trainer

# Does its work so many times, and returns when that is finished.
Contender = Callable[[int], object]

PRODUCT_SIZES = (1_024, 2_048)


def training_step(config: ConfigDict, table: Table, devices: Devices) -> Contender:
    """The compiled block of `train`, sampling and sharing weights included."""
    trainer = Trainer.create(config, table, [None] * table.rewards.shape[1], devices.mesh)
    advance, placed = compile_block(trainer), devices.put(table)
    state = devices.put(trainer.first_state(0))

    def run(updates: int) -> None:
        nonlocal state
        state, metrics = advance(state, placed, np.int32(updates))
        jax.block_until_ready(metrics)

    return run


def matrix_product(size: int) -> Contender:
    """Products of two float32 square matrices, 2 * size^3 operations each."""
    right = jax.random.normal(jax.random.key(0), (size, size)) / size**0.5
    left = jnp.ones((size, size))
    repeat = jax.jit(lambda x, y, count: jax.lax.fori_loop(0, count, lambda _, z: z @ y, x))
    return lambda count: repeat(left, right, count).block_until_ready()


def race(contenders: Mapping[str, Contender], rounds: int, seconds: float) -> dict[str, np.ndarray]:
    """Each contender's repetitions a second in each round, from turns of about `seconds`."""

    def rate(contender: Contender, count: int) -> float:
        started = time.perf_counter()
        contender(count)
        return count / (time.perf_counter() - started)

    counts = {}
    for name, contender in contenders.items():
        contender(1)  # Compiles.
        counts[name] = max(2, round(seconds * rate(contender, 2)))
    rates = [[rate(contenders[name], counts[name]) for name in counts] for _ in range(rounds)]
    return dict(zip(counts, np.transpose(rates), strict=True))


def ratio(above: np.ndarray, below: np.ndarray) -> float:
    """The median over rounds."""
    return float(np.median(above / below))
