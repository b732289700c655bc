"""How data reaches the compiled step: from a table on the device, or streamed from disk."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from ml_collections import ConfigDict

from cds_jax.data.images.stream import Stream, prefetched
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.base import Metrics
from cds_jax.storage.trees import stack
from cds_jax.training.blocks import compile_block, compile_streamed
from cds_jax.training.devices import Devices
from cds_jax.training.placement import BY_SEED, REPLICATED
from cds_jax.training.step import Trainer, TrainState

# Makes so many updates, and returns the sums of their metrics.
Feed = Callable[[TrainState, int], tuple[TrainState, dict[str, Any]]]


def table_feed(trainer: Trainer, table: Table, seeds: int) -> Feed:
    """`table` is on the devices already."""
    run, mesh = compile_block(trainer, seeds), trainer.placement.seed_mesh
    if mesh is None:
        return lambda state, count: run(state, table, np.int32(count))
    by_seed, replicated = (NamedSharding(mesh, spec) for spec in (BY_SEED, REPLICATED))
    # Between blocks every process reads every seed, to log and save it.
    readable = replicated if jax.process_count() > 1 else by_seed
    return lambda state, count: jax.device_put(
        run(jax.device_put(state, by_seed), table, np.int32(count)), readable
    )


@contextlib.contextmanager
def streamed_feed(
    trainer: Trainer,
    stream: Stream,
    config: ConfigDict,
    devices: Devices,
    seeds: Sequence[int],
    start: int,
) -> Iterator[Feed]:
    """Each process reads its own frames, and hands its devices their rows of each batch.

    A batch is a function of the seed, the step and the process. So the step in a checkpoint is
    the stream's whole position, and how far it has read ahead does not matter.
    """
    process, processes = jax.process_index(), jax.process_count()
    stream = stream.share_of(process, processes)
    sample_rows = stream.sampler(config.stream.success_share)
    trainer = trainer.for_stream()
    rows = np.arange(config.batch_size).reshape(processes, -1)[process]
    borrowed = (rows % 2 == 1) & trainer.alternating

    def read(seed: int, step: int) -> Batch:
        chosen = sample_rows(np.random.default_rng([seed, step, process]), borrowed)
        return stream.gather(chosen, trainer.discount, trainer.backup_steps)

    def make(step: int) -> Batch:
        batch = stack([read(seed, step) for seed in seeds])
        return devices.put_rows(batch, axis=1 if len(seeds) == 1 else 2)

    learn, add = compile_streamed(trainer, len(seeds)), jax.jit(_add)
    settings = config.stream
    with prefetched(make, start, config.steps, settings.threads, settings.prefetch) as batches:

        def feed(state: TrainState, count: int) -> tuple[TrainState, dict[str, Any]]:
            totals, waited = None, 0.0
            for _ in range(count):
                asked = time.perf_counter()
                batch = next(batches)  # While the devices work on the step before.
                if state.step.is_ready():  # type: ignore[attr-defined]
                    waited += time.perf_counter() - asked
                state.step.block_until_ready()  # A queued step would hold a batch in their memory.
                state, metrics = learn(state, batch)
                totals = metrics if totals is None else add(totals, metrics)
            assert totals is not None
            return state, totals | {"seconds_waiting": np.full(state.step.shape, waited)}

        yield feed


def _add(totals: Metrics, metrics: Metrics) -> Metrics:
    return jax.tree.map(jnp.add, totals, metrics)
