"""How much a policy moves each action from step to step, beside the log on the same episodes."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from cds_jax.data.coding import wrap
from cds_jax.data.sampler import Table
from cds_jax.errors import CdsWarning, listing
from cds_jax.evaluation.policy import Policy

MOST_ROWS, MOST_SHOWN = 4_096, 6
WEARING = 2.0  # How many times the log's movement draws a warning.

# By task and by column: the "policy"'s mean change in a step and the "log"'s. For a choice, which
# "switches", that is the share of the steps in which it changes.
Movement = dict[str, dict[str, dict[str, float]]]


def _mean_changes(policy: Policy, actions: np.ndarray, counted: np.ndarray) -> np.ndarray:
    changes, coding = np.diff(actions, axis=0), policy.record.scaling.coding
    if coding:
        period = coding.vector("period")
        changes = np.where(
            coding.vector("is_choice"), changes != 0, wrap(changes, period, -period / 2)
        )
    return np.abs(changes).mean(axis=0, dtype=float, where=counted)


def _replayed(
    policy: Policy, task: str, observations: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a controller does in these logged episodes, and each action's place in its chunk."""
    noise = np.random.default_rng(0).standard_normal((len(ends), policy.learner.noise_size))
    chunks = policy.plan(observations, task, noise if noise.size else None, warn=False)
    chunks = chunks.reshape(len(ends), -1, policy.record.sizes[1]).astype(np.float32)
    rows = np.arange(len(ends))
    places = (rows - np.maximum.accumulate(rows * np.append(True, ends[:-1]))) % chunks.shape[1]
    return chunks[rows - places, places], places


def movement(policy: Policy, table: Table) -> Movement:
    """For each task of which the scaled `table` has consecutive steps."""
    found, columns, coding = {}, policy.record.columns, policy.record.scaling.coding
    width = min(np.diff(table.bounds).max(), MOST_ROWS)  # The same for all, to compile only once.
    for index, (start, stop) in enumerate(itertools.pairwise(table.bounds)):
        rows, task = np.minimum(start + np.arange(width), stop - 1), policy.tasks[index]
        ends = table.episode_ends[rows] | (rows == stop - 1)
        if ends.all():
            continue
        scaling = policy.record.scaling.of_task(index)
        observations = scaling.unscale_observations(table.observations[rows])
        logged = scaling.unscale_actions(table.actions[rows], observations)
        actions, places = _replayed(policy, task, observations, ends)
        counted = ~ends[:-1, None]
        if coding and places.any():  # A target jumps back to a log that did not follow its chunk.
            counted = counted & ((places[1:, None] > 0) | ~coding.slopes.any(axis=0))
        ours, theirs = (_mean_changes(policy, x, counted).tolist() for x in (actions, logged))
        found[task] = {
            columns.column_name("actions", i): {
                "policy": ours[i],
                "log": theirs[i],
                "switches": bool(coding and coding.columns[i].is_choice),
            }
            for i in range(len(ours))
        }
    return found


def _phrases(columns: dict[str, dict[str, float]]) -> list[str]:
    """The column that gains most on the log comes first."""
    ordered = sorted(columns.items(), key=lambda x: -x[1]["policy"] / (x[1]["log"] or 1e-30))
    return [
        f"{name} switches in {x['policy']:.1%} of the steps (log {x['log']:.1%})"
        if x["switches"]
        else f"{name} moves {x['policy']:.3g} a step (log {x['log']:.3g})"
        for name, x in ordered
    ]


def describe_movement(found: Movement) -> Iterator[str]:
    for task, columns in found.items():
        yield f"On held-out episodes of {task}, {listing(_phrases(columns), MOST_SHOWN)}."


def warn_of_wear(found: Movement) -> None:
    for task, columns in found.items():
        if restless := {k: x for k, x in columns.items() if x["policy"] > WEARING * x["log"]}:
            warnings.warn(
                f"For task {task!r} the policy moves over {WEARING:g} times as much as the log: "
                f"{listing(_phrases(restless), MOST_SHOWN)}. If that wears the machine, put a "
                "price on it with cds_jax.with_change_cost.",
                CdsWarning,
                stacklevel=2,
            )
