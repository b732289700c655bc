"""Moves inherited networks to a wider range of actions, in which they go on acting as they did.

A critic takes actions through a linear layer, and a flow and the critics of its chunks standardise
them, so these are converted exactly. Any other actor ends in a tanh, so it is fitted to the actions
that it gave before.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cds_jax.data.sampler import Table
from cds_jax.data.spaces import Spaces
from cds_jax.learners.base import Learner, State
from cds_jax.learners.flow import ChunkScale
from cds_jax.learners.networks import Params

FITTING_STEPS, FITTING_RATE, ROWS_AT_ONCE = 1_000, 3e-3, 256


def _convert(tree: Any, spaces: Spaces, ratio: np.ndarray, offset: np.ndarray) -> Any:
    """The critics, flow and standard deviations of a state, for actions `ratio * old + offset`."""
    # The tasks share their critics, and all whose range has moved have moved alike.
    task, columns = np.where(ratio > 0, ratio, 2).argmin(axis=0), np.arange(ratio.shape[1])
    amounts = spaces.amounts(len(columns))

    def embedded(width: int) -> tuple[np.ndarray, np.ndarray]:
        """The ratio and offset of an action's embedding, in which only the amounts move."""
        rest = 0, width - len(amounts)
        factor, shift = (x[task, columns][amounts] for x in (ratio, offset))
        return np.pad(factor, rest, constant_values=1), np.pad(shift, rest)

    def is_part(node: Any) -> bool:
        is_network = isinstance(node, dict) and ("action" in node or "log_std" in node)
        return is_network or isinstance(node, ChunkScale)

    def convert(path: tuple, node: Any) -> Any:
        where = jax.tree_util.keystr(path)
        if not is_part(node) or "optimizer" in where:
            return node
        if isinstance(node, ChunkScale):
            factor, shift = embedded(node.mean.shape[-1])
            return ChunkScale(node.mean * factor + shift, node.std * np.where(factor, factor, 1))
        if "log_std" in node:
            return node | {"log_std": node["log_std"] + np.log(ratio + (ratio == 0))[:, None]}
        width = node["action"]["kernel"].shape[-2]
        if "critics" not in where or width > spaces.width(len(columns)):
            return node
        factor, shift = embedded(width)
        kernel = node["action"]["kernel"] / np.where(factor, factor, np.inf)[:, None]
        bias = node["input"]["bias"] - shift @ kernel
        return node | {"action": {"kernel": kernel}, "input": node["input"] | {"bias": bias}}

    return jax.tree.map_with_path(convert, tree, is_leaf=is_part)


def _core(state: State) -> State:
    """The state of the learner behind any encoders."""
    return _core(state.inner) if hasattr(state, "inner") else state


def _with(state: State, **networks: Params) -> State:
    if hasattr(state, "inner"):
        return state._replace(inner=_with(state.inner, **networks))
    for name, params in networks.items():
        own = getattr(state, name)
        own = own._replace(params=params) if hasattr(own, "params") else params
        state = state._replace(**{name: own})
    return state


def widen(
    learner: Learner, old: State, table: Table, ratio: np.ndarray, offset: np.ndarray
) -> State:
    """The state for scaled actions of `ratio * old + offset`. Both are [tasks, size]."""
    new, core = _convert(old, learner.architecture.spaces, ratio, offset), _core(old)
    if not hasattr(core, "actor") or getattr(core, "chunk_scale", None):
        return new
    own = max(8, ROWS_AT_ONCE // 2 // len(ratio))
    shared = own * table.has_rows_to_share
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, FITTING_RATE, 50, FITTING_STEPS))

    @jax.jit
    def fit(teacher: State, pupil: State, table: Table) -> Params:
        def loss(params: Params, key: Array) -> Array:
            row_key, noise_key = jax.random.split(key)
            rows = table.sample_rows(row_key, own, shared)

            def error(key: Array | None) -> Array:
                was = learner.act(teacher, table.observations[rows], key)
                now = learner.act(_with(pupil, actor=params), table.observations[rows], key)
                return jnp.mean((now - was * ratio[:, None] - offset[:, None]) ** 2)

            # Draws with the same noise keep the actor's spread too.
            return error(None) + 0.1 * error(noise_key)

        def step(carry: tuple[Params, Any], key: Array) -> tuple[tuple[Params, Any], None]:
            updates, moments = adam.update(jax.grad(loss)(carry[0], key), carry[1])
            return (optax.apply_updates(carry[0], updates), moments), None

        first = _core(pupil).actor.params
        keys = jax.random.split(jax.random.PRNGKey(0), FITTING_STEPS)
        return jax.lax.scan(step, (first, adam.init(first)), keys)[0][0]

    fitted = {"actor": fit(old, new, table)}
    if hasattr(core, "target_actor"):
        fitted["target_actor"] = fitted["actor"]
    if hasattr(core, "behaviour"):  # A model of the logged actions, shaped like the actor.
        as_actor = (_with(state, actor=core.behaviour.params) for state in (old, new))
        fitted["behaviour"] = fit(*as_actor, table)
    return jax.device_get(_with(new, **fitted))
