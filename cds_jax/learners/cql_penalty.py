"""Faster ways to the gradient of CQL's logsumexp: a few states at a time, or by sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.learners.distributions import stratified_draws
from cds_jax.learners.networks import Critics, Params


class Proposals(NamedTuple):
    """Actions whose Q the penalty pushes down. That is nine tenths of an update's work.

    Attributes:
        observations: [tasks, rows, size].
        actions: [tasks, rows, proposals, size].
        log_densities: Of the distribution that each action came from, [tasks, rows, proposals].
        strength: What multiplies each row's soft maximum in the loss, [tasks, rows].
        floor: The soft maximum under which a row is let be, [tasks, rows, critics].
    """

    observations: Array
    actions: Array
    log_densities: Array
    strength: Array
    floor: Array


def _logits(critics: Critics, params: Params, proposals: Proposals) -> Array:
    """Importance-weighted values, [tasks, rows, critics, proposals]."""
    q = critics.of_proposals(params, proposals.observations, proposals.actions)
    return jnp.moveaxis(q - proposals.log_densities, 0, 2)


def _penalty(soft_maximum: Array, proposals: Proposals) -> Array:
    return jnp.sum(proposals.strength[..., None] * jnp.maximum(soft_maximum, proposals.floor))


def _scan_rows(
    function: Callable[[Any, Proposals], tuple[Any, Array]],
    carry: Any,
    proposals: Proposals,
    states: int,
) -> tuple[Any, Array]:
    """Scans over about `states` states at a time, so that a CPU finds them in its cache."""
    tasks, rows = proposals.strength.shape
    size = max(n for n in range(1, rows + 1) if rows % n == 0 and n <= max(states / tasks, 1))
    if not states or size == rows:
        return function(carry, proposals)
    chunks = jax.tree.map(
        lambda x: x.reshape(tasks, -1, size, *x.shape[2:]).swapaxes(0, 1), proposals
    )
    carry, results = jax.lax.scan(function, carry, chunks)
    return carry, results.swapaxes(0, 1).reshape(tasks, rows, *results.shape[3:])


def exact_gradient(
    critics: Critics, params: Params, proposals: Proposals, chunk: int
) -> tuple[Params, Array]:
    """The gradient of the weighted soft maxima of Q, and those maxima [tasks, rows, critics]."""

    def loss(params: Params, part: Proposals) -> tuple[Array, Array]:
        soft_maximum = jax.nn.logsumexp(_logits(critics, params, part), axis=-1)
        return _penalty(soft_maximum, part), soft_maximum

    def accumulate(total: Params, part: Proposals) -> tuple[Params, Array]:
        gradient, soft_maximum = jax.grad(loss, has_aux=True)(params, part)
        return jax.tree.map(jnp.add, total, gradient), soft_maximum

    return _scan_rows(accumulate, jax.tree.map(jnp.zeros_like, params), proposals, chunk)


def sampled_gradient(
    critics: Critics, params: Params, proposals: Proposals, chunk: int, draws: int, key: Array
) -> tuple[Params, Array]:
    """An unbiased estimate of `exact_gradient` that back-propagates through `draws` actions.

    The gradient of a logsumexp is the mean of its terms' gradients under their softmax, so a draw
    from that softmax estimates it.
    """
    _, logits = _scan_rows(lambda _, x: (None, _logits(critics, params, x)), None, proposals, chunk)
    soft_maximum = jax.nn.logsumexp(logits, axis=-1)
    drawn = stratified_draws(jnp.exp(logits - soft_maximum[..., None]), draws, key)
    drawn = jnp.moveaxis(drawn, 2, 0)
    actions = jnp.take_along_axis(proposals.actions[None], drawn[..., None], axis=3)

    def loss(params: Params) -> Array:
        q = critics.of_proposals(params, proposals.observations, actions).mean(axis=-1)
        return _penalty(soft_maximum + jnp.moveaxis(q - jax.lax.stop_gradient(q), 0, 2), proposals)

    return jax.grad(loss)(params), soft_maximum


def stride_for(given: int | None, gradient_samples: int, proposals: int) -> int:
    """Scoring many proposals is most of the sampled gradient's work, so it takes fewer states."""
    return given or (2 if gradient_samples and proposals >= 8 else 1)
