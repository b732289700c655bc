"""Many updates, of one seed or several, as one compiled program."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.data.sampler import Table
from cds_jax.learners.base import Metrics
from cds_jax.training.placement import BY_SEED, REPLICATED
from cds_jax.training.step import Trainer, TrainState

Carry = tuple[TrainState, Metrics]

DRAWN_AT_ONCE = 32  # The rows of so many updates cost little more to draw than one update's.


def run_block(trainer: Trainer, state: TrainState, table: Table, steps: Array) -> Carry:
    """Makes `steps` updates and sums their metrics.

    The length is an argument, so one compilation serves every block.
    """

    @jax.jit  # Traced once, for the shapes and for the loop.
    def update(state: TrainState, table: Table, rows: Array, keys: Array) -> Carry:
        return trainer.learn(state, trainer.gather(table, rows), keys)

    def scan(index: Array, carry: Carry) -> Carry:
        start, left = carry[0], steps - index * DRAWN_AT_ONCE
        rows, keys = jax.vmap(lambda step: trainer.draw(start._replace(step=step), table))(
            start.step + jnp.arange(DRAWN_AT_ONCE)
        )
        rows, keys = trainer.placement.constrain((rows, keys))

        def one(i: Array, carry: Carry) -> Carry:
            state, metrics = update(carry[0], table, rows[i], keys[i])
            return state, jax.tree.map(jnp.add, carry[1], metrics)

        return jax.lax.fori_loop(0, jnp.minimum(left, DRAWN_AT_ONCE), one, carry)

    drawn = jax.eval_shape(trainer.draw, state, table)
    totals = jax.tree.map(jnp.zeros_like, update.eval_shape(state, table, *drawn)[1])
    return jax.lax.fori_loop(0, -(-steps // DRAWN_AT_ONCE), scan, (state, totals))


def _run_seeds(trainer: Trainer, states: TrainState, table: Table, steps: Array) -> Carry:
    if len(states.step) > 1:
        return jax.vmap(lambda state: run_block(trainer, state, table, steps))(states)
    alone = run_block(trainer, jax.tree.map(lambda x: x[0], states), table, steps)
    return jax.tree.map(lambda x: x[None], alone)


def compile_block(trainer: Trainer, seeds: int = 1) -> jax.stages.Wrapped:
    """`run_block` as training calls it. With several seeds, states lead with an axis of them."""
    placement, options = trainer.placement, trainer.placement.schedule.block_options
    if placement.seed_mesh is None:
        run = functools.partial(run_block if seeds == 1 else _run_seeds, trainer)
        return placement.jit(run, options={} if placement.mesh else options)
    sharded = jax.shard_map(
        functools.partial(_run_seeds, trainer),
        mesh=placement.seed_mesh,
        in_specs=(BY_SEED, REPLICATED, REPLICATED),
        out_specs=BY_SEED,
        check_vma=False,
    )
    return placement.jit(sharded, BY_SEED, options=options)


def compile_streamed(trainer: Trainer, seeds: int = 1) -> jax.stages.Wrapped:
    """One update likewise, for batches that come from the host."""
    return trainer.placement.jit(trainer.learn if seeds == 1 else jax.vmap(trainer.learn))
