"""Shows a policy logged episodes: how far its actions lie from the log's, and how they move."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cds_jax.data.cameras import Camera, View
from cds_jax.data.coding import wrap
from cds_jax.data.episodes import ages
from cds_jax.data.sampler import Table
from cds_jax.errors import CdsWarning, listing
from cds_jax.evaluation.policy import Policy

MOST_ROWS, MOST_SHOWN = 4_096, 6
ROWS_AT_ONCE, FRAMES_AT_ONCE = 1_024, 64
TRACED_EPISODES, TRACED_COLUMNS, TRACED_STEPS = 3, 4, 200
WEARING = 2.0  # How many times the log's movement draws a warning.

Columns = dict[str, dict[str, float]]  # Figures by an action column's name.


class Steps(NamedTuple):
    """Consecutive logged steps in the user's units."""

    observations: np.ndarray
    actions: np.ndarray
    ends: np.ndarray
    cameras: Mapping[str, Camera] | None = None
    frames: Any = None  # As in a `Dataset`.


def held_out_steps(policy: Policy, table: Table) -> dict[str, Steps]:
    """The first rows of each task in a scaled table."""
    found = {}
    for index, (start, stop) in enumerate(itertools.pairwise(table.bounds)):
        rows, scaling = (
            slice(start, min(stop, start + MOST_ROWS)),
            policy.record.scaling.of_task(index),
        )
        observations = scaling.unscale_observations(table.observations[rows])
        actions = scaling.unscale_actions(table.actions[rows], observations)
        found[policy.tasks[index]] = Steps(observations, actions, table.episode_ends[rows])
    return found


def _gaps(policy: Policy, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The short way round an angle, and 1 between any two choices."""
    if not (coding := policy.record.scaling.coding):
        return np.abs(one - other)
    period = coding.vector("period")
    amounts = np.abs(wrap(one - other, period, -period / 2))
    return np.where(coding.vector("is_choice"), one != other, amounts)


def _chunks(policy: Policy, task: str, steps: Steps) -> np.ndarray:
    """The best guesses and a draw, [2, rows, steps, size]. Blocks are alike, to compile once."""
    count, parts, random = len(steps.ends), [], np.random.default_rng(0)
    block = FRAMES_AT_ONCE if steps.cameras else ROWS_AT_ONCE
    for start in range(0, count, block):
        rows = np.minimum(start + np.arange(block), count - 1)
        seen: Any = steps.observations[rows]
        if steps.cameras:
            seen = View({key: x[steps.frames[rows, 0]] for key, x in steps.cameras.items()}, seen)
        noise = random.standard_normal((block, policy.learner.noise_size))
        both = [policy.plan(seen, task, x, False) for x in (None, noise if noise.size else None)]
        parts.append(np.reshape(both, (2, block, -1, policy.record.sizes[1])))
    return np.concatenate(parts, axis=1, dtype=np.float32)[:, :count]


def _replay(policy: Policy, task: str, steps: Steps) -> dict[str, Any]:
    logged, coding, age = steps.actions, policy.record.scaling.coding, ages(steps.ends)
    guessed, drawn = _chunks(policy, task, steps)
    places = age % guessed.shape[1]
    planned = np.arange(len(age)) - places  # The row at which each step's chunk began.
    guessed, drawn = guessed[planned, places], drawn[planned, places]
    names = [policy.record.columns.column_name("actions", i) for i in range(logged.shape[1])]
    choices = coding.vector("is_choice") if coding else np.zeros(len(names), bool)

    def by_column(flag: str, **figures: np.ndarray) -> Columns:
        return {
            name: {key: float(x[i]) for key, x in figures.items()} | {flag: bool(choices[i])}
            for i, name in enumerate(names)
        }

    # Before its first chunk an episode has no last action, unless that chunk is all there is.
    scored = age > places if (age > places).any() else age > 0
    last = logged[planned - (age > places)]
    ours, still = (np.mean(_gaps(policy, x, logged)[scored] ** 2, axis=0) for x in (guessed, last))
    ours, still = (np.where(choices, x, np.sqrt(x)) for x in (ours, still))
    counted = age[1:, None] > 0
    if coding and places.any():  # A target jumps back to a log that did not follow its chunk.
        counted = counted & ((places[1:, None] > 0) | ~coding.slopes.any(axis=0))
    moves = [_gaps(policy, x[1:], x[:-1]).mean(0, float, where=counted) for x in (drawn, logged)]
    episodes = np.split(np.arange(len(age)), np.flatnonzero(age == 0)[1:])[:TRACED_EPISODES]
    worst = np.argsort(-ours / (still + 1e-30), kind="stable")[:TRACED_COLUMNS]
    traces = [
        {
            names[i]: {"policy": guessed[rows, i].tolist(), "log": logged[rows, i].tolist()}
            for i in worst
        }
        for rows in (episode[:TRACED_STEPS] for episode in episodes)
    ]
    return {
        "action_errors": by_column("is_choice", policy=ours, last_action=still),
        "movement": by_column("switches", policy=moves[0], log=moves[1]),
        "traces": traces,
    }


def replay(policy: Policy, logs: Mapping[str, Steps]) -> dict[str, dict[str, Any]]:
    """A summary's entries, for each task that has consecutive steps.

    `action_errors` are root mean squares, of the policy's best guess and of repeating the last
    action before its chunk. `movement` is the mean change in a step. For a choice they are the
    shares of the steps in which it is wrong, and in which it switches. `traces` hold the start of a
    few episodes, in the columns where the policy does worst.
    """
    found: dict[str, dict[str, Any]] = {}
    for task, steps in logs.items():
        if not steps.ends[:-1].all():
            for key, value in _replay(policy.member(task), task, steps).items():
                found.setdefault(key, {})[task] = value
    return found


def _worst_first(columns: Columns, rival: str) -> list[tuple[str, dict[str, float]]]:
    return sorted(columns.items(), key=lambda x: -x[1]["policy"] / (x[1][rival] or 1e-30))


def _movements(columns: Columns) -> str:
    phrases = [
        f"{name} switches in {x['policy']:.1%} of the steps (log {x['log']:.1%})"
        if x["switches"]
        else f"{name} moves {x['policy']:.3g} a step (log {x['log']:.3g})"
        for name, x in _worst_first(columns, "log")
    ]
    return listing(phrases, MOST_SHOWN)


def describe_errors(task: str, columns: Columns) -> str:
    phrases = [
        f"{name} is wrong in {x['policy']:.1%} of the steps (repeating {x['last_action']:.1%})"
        if x["is_choice"]
        else f"{name} is off by {x['policy']:.3g} (repeating {x['last_action']:.3g})"
        for name, x in _worst_first(columns, "last_action")
    ]
    behind = sum(x["policy"] > x["last_action"] for x in columns.values())
    return (
        f"For {task}, the policy is further from the log than repeating the last action in "
        f"{behind or 'none'} of {len(columns)} action columns: {listing(phrases, MOST_SHOWN)}."
    )


def describe_replay(summary: Mapping[str, Any]) -> Iterator[str]:
    yield from itertools.starmap(describe_errors, summary.get("action_errors", {}).items())
    for task, columns in summary.get("movement", {}).items():
        yield f"On those episodes of {task}, {_movements(columns)}."


def warn_of_wear(movement: Mapping[str, Columns]) -> None:
    for task, columns in movement.items():
        if restless := {k: x for k, x in columns.items() if x["policy"] > WEARING * x["log"]}:
            warnings.warn(
                f"For task {task!r} the policy moves over {WEARING:g} times as much as the log: "
                f"{_movements(restless)}. If that wears the machine, put a price on it with "
                "cds_jax.with_change_cost.",
                CdsWarning,
                stacklevel=2,
            )
