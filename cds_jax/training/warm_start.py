"""Beginning from another run's networks, with more data or with further tasks."""

import dataclasses
import re
from collections.abc import Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.sampler import Table
from cds_jax.errors import CdsError
from cds_jax.evaluation.policy import Policy, TunedPolicy, learner_of, load_policy
from cds_jax.evaluation.record import RunRecord
from cds_jax.learners.base import State
from cds_jax.storage.paths import AnyPath

# The settings that give the networks their shapes, or their inputs and outputs their meaning.
BINDING_FIELDS = re.compile(
    r"learner|acl\.(enabled|hidden|outputs)|(observation|reward)\..*"
    r"|network\.(?!dtype|orthogonal).*"
)


def load_start(folder: AnyPath, config: ConfigDict) -> Policy:
    """The last checkpoint of the run in `folder`, if a run with `config` can begin from it."""
    old = load_policy(folder)
    if isinstance(old, TunedPolicy):
        raise CdsError(f"{folder} joins several runs. Start from one that its tune.json names.")
    if old.record.image_shape:
        raise CdsError(f"{folder} was trained on images, and start_from is for state data only.")
    if conflicts := old.record.conflicts(config, BINDING_FIELDS.fullmatch):
        raise CdsError(
            f"The networks of {folder} do not fit these settings:\n" + "\n".join(conflicts) + "\n"
            "Give that run's values, or leave out start_from."
        )
    return old


def donors(old: Sequence[str], new: Sequence[str], table: Table) -> list[int]:
    """For each new task, the old one to begin as: itself, or else the one rewarded most alike."""
    kept = [name for name in new if name in old] or None
    rewards = np.asarray(table.rewards, float)[:: 1 + len(table.rewards) // 100_000]
    centred = rewards - rewards.mean(axis=0)
    likeness = centred.T @ (centred / (np.linalg.norm(centred, axis=0) + 1e-12))

    def donor(index: int, name: str) -> str:
        if name in old:
            return name
        return max(kept, key=lambda other: likeness[index, new.index(other)]) if kept else old[0]

    return [old.index(donor(index, name)) for index, name in enumerate(new)]


def inherit(old: Policy, record: RunRecord, table: Table, fresh: State) -> State:
    """The old networks for the tasks of `record`, with the `fresh` state's optimisers."""
    chosen, count = np.array(donors(old.tasks, record.names, table)), len(old.tasks)
    # The axis of an array that grows with the tasks ends on one entry for each of them.
    one_more = dataclasses.replace(old.record, tasks=(*old.record.tasks, old.record.tasks[0]))
    grown = jax.eval_shape(learner_of(one_more).init, jax.random.PRNGKey(0))
    arrays, wider = (dict(jax.tree.leaves_with_path(x)) for x in (jax.device_get(old.state), grown))

    def carry_over(path: tuple, blank: np.ndarray) -> np.ndarray:
        if path not in arrays or "optimizer" in jax.tree_util.keystr(path):
            return blank
        saved = arrays[path]
        for axis in np.flatnonzero(np.not_equal(saved.shape, wider[path].shape)):
            others = saved.shape[axis] - count
            saved = np.take(saved, np.append(np.arange(others), others + chosen), axis)
        return saved

    return jax.tree.map_with_path(carry_over, fresh)
