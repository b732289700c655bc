"""Finds the speeds in an observation that a clone would copy in place of steering.

A speed follows the last actions, and smooth actions follow each other. A network therefore learns
to keep doing what the speed shows, and a policy stays at rest or overshoots (de Haan et al. 2019).
A controller that needs a speed opposes it, to brake or to balance, and keeps it. So does one that
goes to and fro, since nothing else tells which way a move is going.
"""

import itertools

import numpy as np

from cds_jax.data.motion import standardised
from cds_jax.data.sampler import Table
from cds_jax.data.traits import SCARCE, random_features, residuals, sample

FEWEST_ROWS, FEATURES, MOST_COLUMNS = 500, 128, 512
LEAST_CORRELATION = 0.9  # Of a speed with the change of its position.
LEAST_TRACE = 0.5  # The same for a column that only hints at how another has moved.
MOST_MEMORY = 0.95  # The share of a speed that outlasts a step. With more, the plant coasts.
LEAST_LOOP_GAIN = 0.5  # At 1, the actions that follow from a speed would keep it up for ever.
MOST_UNEXPLAINED = 0.75  # With more, only the speed says which way a move is going.


def _tracking(columns: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The largest correlation of each column with the change of another."""
    products = np.abs(standardised(columns).T @ standardised(changes)) / len(columns)
    np.fill_diagonal(products, 0)
    return products.max(axis=1)


def _traces(states: np.ndarray, outcomes: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether each column fades, and tracks the `last` step better than the next."""
    coming = _tracking(states, outcomes - states)
    memory = np.mean(standardised(states) * standardised(outcomes), axis=0)
    return (last > np.maximum(coming, LEAST_TRACE)) & (memory < MOST_MEMORY)


def _unexplained(
    table: Table, rows: slice, speeds: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """The share of what moves each speed that the other columns leave open in these rows."""
    states, actions, _ = sample(table, rows)
    features, pushes = random_features(np.delete(states, speeds, 1), FEATURES), actions @ responses
    return residuals(features, pushes).var(axis=0) / (pushes.var(axis=0) + 1e-30)


def echoes(table: Table, in_chunks: bool) -> tuple[int, ...]:
    """The speeds that the logged actions keep up, in a NumPy table with any units."""
    spans = itertools.pairwise(table.bounds)
    scarce = [slice(start, stop) for start, stop in spans if FEWEST_ROWS <= stop - start < SCARCE]
    has_cause = scarce or (in_chunks and len(table.actions) >= FEWEST_ROWS)
    if not (has_cause and 1 < table.sizes[0] <= MOST_COLUMNS):
        return ()
    states, actions, outcomes = sample(table)
    # An exact copy of the last action is there on purpose, as for a price on changing it.
    is_copy = np.array([any(np.array_equal(x, y) for y in actions.T) for x in outcomes.T])
    last = _tracking(outcomes, outcomes - states)
    speeds, responses = np.flatnonzero(last > LEAST_CORRELATION), {}
    if not 0 < len(speeds) < states.shape[1]:
        return ()
    # All is measured at a given position, so that an action may also be a target for it.
    places, units = np.delete(states, speeds, axis=1), actions.std(axis=0) + 1e-12
    linear, features = random_features(places, 0), random_features(places, FEATURES)
    moves, surprises = (residuals(x, standardised(actions)) for x in (linear, features))
    for i in speeds.tolist():
        pair = standardised(np.stack([states[:, i], outcomes[:, i]], axis=1))
        before, after = residuals(linear, pair).T
        fit = np.linalg.lstsq(np.column_stack([before, moves]), after, rcond=1e-6)[0]
        memory, response, shown = fit[0], fit[1:], residuals(features, pair[:, 0])
        keeps_up = shown @ surprises @ response > LEAST_LOOP_GAIN * (1 - memory) * (shown @ shown)
        if memory < MOST_MEMORY and keeps_up and not is_copy[i]:
            responses[i] = response / units
    if not responses:
        return ()
    matrix, parts = np.column_stack([*responses.values()]), [slice(None)] if in_chunks else scarce
    shares = np.min([_unexplained(table, rows, speeds, matrix) for rows in parts], axis=0)
    found = [i for i, share in zip(responses, shares, strict=True) if share < MOST_UNEXPLAINED]
    if found and in_chunks:  # A clone would read those speeds from the others, or from any trace.
        traces = np.flatnonzero(_traces(states, outcomes, last) & ~is_copy)
        return tuple(sorted({*responses, *traces.tolist()}))
    return tuple(found)
