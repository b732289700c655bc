"""The returns of a policy, by rollouts in a model of the dynamics."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cds_jax.errors import CdsError
from cds_jax.evaluation.dynamics import MEMBERS, Dynamics, Situation, lacks_outcome
from cds_jax.evaluation.evidence import Evidence

CHECKED = 2_048  # So many of the rollouts' steps are compared with the data.
EDGE = 0.01  # A share of the logged range, by which a predicted state may pass it.
ENDED = 1e-4  # The chance that a rollout goes on.


class Unscorable(CdsError):
    """A task's function failed on a state that the model predicted."""


class Rollouts(NamedTuple):
    """Attributes:
    returns: [members, starts].
    outside: The share of their discounted time that they spent outside the data.
    bounds: The least and the most that can be earned, with the logged rewards and theirs.
    """

    returns: np.ndarray
    outside: float
    bounds: np.ndarray


def _labels_to_learn(evidence: Evidence) -> np.ndarray:
    """Rewards and terminals, [2, rows], with NaN where they are not true or need no learning."""
    labels, rows = np.full((2, len(evidence.rewards)), np.nan, np.float32), evidence.usable
    if evidence.task.reward is None:
        labels[0, rows] = evidence.rewards[rows]
    unexplained = evidence.task.terminal is None or lacks_outcome(evidence.table)
    if (evidence.terminals & unexplained)[rows].any():
        labels[1, rows] = evidence.terminals[rows]
    return labels


def fit_dynamics(evidence: Sequence[Evidence]) -> Dynamics:
    """Of tasks that share a table. Each has the output of its own index."""
    table = evidence[0].table
    labels = np.full((2, *table.rewards.shape), np.nan, np.float32)
    for own in evidence:
        labels[..., own.index] = _labels_to_learn(own)
    return Dynamics(table, evidence[0].features, *labels)


def _label(evidence: Evidence, field: str, *rows: np.ndarray) -> np.ndarray:
    try:
        return evidence.task.label(field, *rows)
    except Exception as error:
        raise Unscorable(
            f"The {field} function of task {evidence.task.name!r} failed on a state that the "
            f"model predicted: {error}"
        ) from error


def roll_out(
    model: Dynamics, evidence: Evidence, act: Callable[[Situation], np.ndarray], first: Situation
) -> Rollouts:
    """Every member plays every start. Each policy meets the same noise, so returns compare."""
    task, index, random = evidence.task, evidence.index, np.random.default_rng(0)
    learns_ending = not np.isnan(model.examples.terminals[:, index]).all()
    now = Situation(*(np.tile(x, (MEMBERS, 1)) for x in first))
    alive, steps = np.ones(len(now.past)), []
    for weight in evidence.weights:
        actions = act(now).astype(np.float32)
        scaled = evidence.features(actions)
        after, rewards, endings, free = model.step(now, scaled, random)
        row = now.observations, actions, after.observations
        ending = endings[:, index] * learns_ending
        if task.terminal:
            ending = np.maximum(ending, _label(evidence, "terminal", *row))
        reward = _label(evidence, "reward", *row) if task.reward else rewards[:, index]
        strayed = evidence.coverage.beyond(free, EDGE) & (ending < 0.5)
        steps.append((weight * alive, reward, ending > 0.5, now.observations, scaled, strayed))
        now, alive = after, alive * (1.0 - ending)
        if alive.max() < ENDED:
            break

    time, rewards, ended, places, moves, strayed = map(np.array, zip(*steps, strict=True))
    drawn = np.unravel_index(
        random.choice(time.size, CHECKED, p=time.ravel() / time.sum()), time.shape
    )
    outside = evidence.coverage.outside(places[drawn], moves[drawn]) | strayed[drawn]
    seen = (time > 0) & bool(task.reward)  # Learned rewards are within the logged range.
    bounds = evidence.bounds(rewards[seen], ended[seen])[:, 0]
    returns = (time * rewards).sum(axis=0).reshape(MEMBERS, -1)
    return Rollouts(returns, float(outside.mean()), bounds)
