"""The weight that a trained run gives to each transition of any dataset."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.cameras import describe_cameras, shapes_of
from cds_jax.data.dataset import Dataset
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.sampler import Table
from cds_jax.data.screened import Screened
from cds_jax.data.tabulate import entries_of
from cds_jax.data.task import AnyDataset, Source, resolve
from cds_jax.errors import CdsError
from cds_jax.evaluation.policy import Policy
from cds_jax.evaluation.record import RunRecord
from cds_jax.learners.base import Learner, State
from cds_jax.sharing import RuleState, Sharing
from cds_jax.storage.checkpoints import choose_step, read_checkpoint
from cds_jax.storage.paths import PathLike, as_path
from cds_jax.storage.trees import fill
from cds_jax.training.step import rule_inputs

ROWS_AT_ONCE, PIXELS_AT_ONCE = 1_024, 2**17


@functools.partial(jax.jit, static_argnums=(0, 1))
def _weigh(
    learner: Learner, sharing: Sharing, state: State, memory: RuleState, *rows: Any
) -> Array:
    observations, actions, same_skill, screened = rows
    values = rule_inputs(learner, state, observations, actions, same_skill, jax.random.PRNGKey(0))
    return sharing.weigh_afterwards(values._replace(screened=screened), memory)


@dataclasses.dataclass(frozen=True)
class Weigher:
    """A run's rule, with the Q-function and the rule's state of a checkpoint."""

    policy: Policy
    sharing: Sharing
    memory: RuleState

    @classmethod
    def load(cls, workdir: PathLike, step: int | str | None = None) -> "Weigher":
        folder = as_path(workdir)
        record, number = RunRecord.read(folder), choose_step(folder, step)
        saved = read_checkpoint(folder, number)
        sharing = Sharing.from_config(record.config)
        memory = fill(sharing.init(len(record.tasks)), saved, "sharing.")
        return cls(Policy.restore(record, number, saved), sharing, memory)

    def of_rows(self, table: Table, rows: np.ndarray, same_skill: np.ndarray) -> np.ndarray:
        """Weights for borrowed rows [tasks, rows] of the run's own table."""
        tasks = np.arange(len(rows))[:, None]
        screened = None if table.screened is None else table.screened[rows, tasks]
        return self(table.observations[rows], table.actions[rows], same_skill, screened)

    def __call__(
        self, observations: Any, actions: Any, same_skill: Any, screened: Any
    ) -> np.ndarray:
        """Weights for borrowed rows [tasks, rows, ...] in the networks' units."""
        learner, state = self.policy.learner, self.policy.state
        rows = observations, actions, same_skill, screened
        return np.asarray(_weigh(learner, self.sharing, state, self.memory, *rows))


def _reader(
    data: AnyDataset, record: RunRecord, task: int
) -> Callable[[np.ndarray], tuple[Any, Any]]:
    """From numbers of rows to their scaled observations and actions."""
    scaling = record.scaling.of_task(task)
    if isinstance(data, ImageDataset):
        catalog = dataclasses.replace(Catalog.create(record.names, [data]), scaling=scaling)
        return lambda rows: catalog.frames(*catalog.locate(rows))
    frames, encoder = data.frames, record.encoder
    observe = encoder.watch(data.cameras, frames[:, 0]) if encoder and frames is not None else None

    def read(rows: np.ndarray) -> tuple[Any, Any]:
        states = scaling.scale_observations(data.observations[rows])
        seen = observe(frames[rows, 0], states) if observe and frames is not None else states
        return seen, scaling.scale_actions(data.actions[rows], data.observations[rows])

    return read


def sharing_weights(
    workdir: PathLike,
    dataset: Source,
    task: str,
    *,
    step: int | str | None = None,
    skill: str | None = None,
) -> np.ndarray:
    """What the run's rule would give each transition, if `task` borrowed it.

    Args:
        workdir: A run with a checkpoint.
        dataset: Anything that `load_dataset` or `load_images` reads. It needs no rewards.
        task: The name of the task that borrows.
        step: The checkpoint, as for `load_policy`.
        skill: That of the task that logged the data. Only the `skill` rule asks.

    Returns:
        float32 [transitions], from 0 to 1, in the order of the loaded dataset.
    """
    weigher, data = Weigher.load(workdir, step), resolve(dataset)
    record, index = weigher.policy.record, weigher.policy.task_index(task)
    if (cameras := shapes_of(data.cameras)) != record.cameras:
        raise CdsError(
            f"The cameras of {data.source} are {describe_cameras(cameras)}, but the run's are "
            f"{describe_cameras(record.cameras)}."
        )
    if data.sizes[:2] != record.sizes[:2]:
        raise CdsError(
            f"{data.source} has observations and actions {data.sizes[0]} and {data.sizes[1]} wide, "
            f"but the run's are {record.sizes[0]} and {record.sizes[1]}."
        )
    decisions = None
    if isinstance(data, Dataset):
        data = record.aligned([data.source], [data])[0]
        if stored := Screened.read(as_path(workdir)):
            decisions = stored.of(entries_of(data, [data]).identities)
    if weigher.sharing.kind.needs_skills and skill is None:
        raise CdsError("This run shares by skill. Say which skill the data has, with `skill=`.")
    count = min(ROWS_AT_ONCE, PIXELS_AT_ONCE // math.prod(record.image_shape[:2]) + 1)
    same_skill = np.repeat([[own.skill == skill] for own in record.tasks], count, axis=1)

    # A rule may compare a row with its batch, so batches mix the rows as training's do.
    order, read = np.random.default_rng(0).permutation(len(data)), _reader(data, record, index)
    weights = np.empty(len(data), np.float32)
    for start in range(0, len(data), count):
        rows = order.take(np.arange(start, start + count), mode="wrap")
        observations, actions = jax.tree.map(lambda x: jnp.stack([x] * len(same_skill)), read(rows))
        screened = None if decisions is None else decisions[rows].T
        weights[rows] = weigher(observations, actions, same_skill, screened)[index]
    return weights
