"""Beginning from another run's networks, with more data or with further tasks."""

import dataclasses
import io
import re
from collections.abc import Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.sampler import Table
from cds_jax.errors import CdsError
from cds_jax.evaluation.policy import Policy, TunedPolicy, learner_of, restore_policy
from cds_jax.evaluation.record import RunRecord
from cds_jax.learners.base import State
from cds_jax.storage.paths import AnyPath, writing
from cds_jax.training.widening import widen

TRAINED = "trained.npy"  # A hash of each transition that a run or its parents trained on.

# The settings that give the networks their shapes, or their inputs and outputs their meaning.
BINDING_FIELDS = re.compile(
    r"learner|acl\.(enabled|hidden|outputs)|(observation|action|reward)\..*"
    r"|network\.(?!dtype|orthogonal).*|flow\.(?!temperature|draws).*"
)


def load_start(folder: AnyPath, config: ConfigDict) -> Policy:
    """The last checkpoint of the run in `folder`, if a run with `config` can begin from it."""
    old = restore_policy(folder)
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


def write_trained(folder: AnyPath, identities: np.ndarray) -> None:
    with writing(folder / TRAINED) as scratch:
        np.save(scratch, identities)


def read_trained(folder: AnyPath) -> np.ndarray | None:
    """None if the run has no such list, as those of earlier releases have not."""
    if not (path := folder / TRAINED).exists():
        return None
    try:
        return np.lib.format.read_array(io.BytesIO(path.read_bytes())).astype("u8", casting="equiv")
    except (ValueError, TypeError) as error:
        raise CdsError(f"{path} is damaged ({error}). Restore it, or delete it.") from error


def donors(old: Sequence[str], new: Sequence[str], table: Table) -> list[int]:
    """For each new task, the old one to begin as: itself, or else the one rewarded most alike."""
    kept = [name for name in new if name in old] or None
    rewards = np.asarray(table.rewards[:: 1 + len(table.rewards) // 100_000], float)
    centred = rewards - rewards.mean(axis=0)
    likeness = centred.T @ (centred / (np.linalg.norm(centred, axis=0) + 1e-12))

    def donor(index: int, name: str) -> str:
        if name in old:
            return name
        return max(kept, key=lambda other: likeness[index, new.index(other)]) if kept else old[0]

    return [old.index(donor(index, name)) for index, name in enumerate(new)]


def _change_of_actions(old: RunRecord, new: RunRecord, chosen: np.ndarray) -> np.ndarray:
    """The ratio and offset [tasks, size] that take the networks' actions into the new range."""
    changes = []
    for index, donor in enumerate(chosen):
        was, now = old.scaling.of_task(donor), new.scaling.of_task(index)
        if old.scaling.is_per_task and new.names[index] not in old.names:
            was = now  # Its units are its own, so no action of its donor's means the same.
        radius = now.action_radius
        ratio = np.divide(was.action_radius, radius, out=np.ones_like(radius), where=radius > 0)
        changes.append((ratio, now.scale_codes(was.action_centre)))
    return np.swapaxes(changes, 0, 1)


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

    state = jax.tree.map_with_path(carry_over, fresh)
    ratio, offset = _change_of_actions(old.record, record, chosen)
    if (ratio == 1).all() and not offset.any():
        return state
    return widen(learner_of(record), state, table, ratio, offset)
