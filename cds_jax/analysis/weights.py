"""The weight that a trained run gives to each row of any dataset."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.checkpoints import read_checkpoint
from cds_jax.data.task import Source, resolve
from cds_jax.errors import CdsError
from cds_jax.evaluation.policy import load_policy
from cds_jax.files import PathLike
from cds_jax.learners.base import Learner, State
from cds_jax.sharing import Sharing, SharingState
from cds_jax.training.step import judge
from cds_jax.trees import fill
from cds_jax.workdir import as_workdir

ROWS_AT_ONCE = 1_024


@functools.partial(jax.jit, static_argnums=(0, 1))
def _weigh(
    learner: Learner,
    sharing: Sharing,
    state: State,
    memory: SharingState,
    observations: Array,
    actions: Array,
    same_skill: Array,
) -> Array:
    """Weights [tasks, rows] of the same rows for every task."""
    observations, actions = (jnp.stack([x] * len(same_skill)) for x in (observations, actions))
    values = judge(learner, state, observations, actions, same_skill, jax.random.PRNGKey(0))
    return sharing.weigh_afterwards(values, memory)


def sharing_weights(
    workdir: PathLike,
    dataset: Source,
    task: str,
    *,
    step: int | str | None = None,
    skill: str | None = None,
) -> np.ndarray:
    """What the run's rule would give each row, if `task` borrowed it.

    Args:
        workdir: A run with a checkpoint.
        dataset: Anything that `load_dataset` reads. It needs no rewards.
        task: The name of the task that borrows.
        step: The checkpoint, as for `load_policy`.
        skill: That of the task that logged the data. Only the `skill` rule asks.

    Returns:
        float32 [rows], from 0 to 1, in the order of the loaded dataset.
    """
    policy, data = load_policy(workdir, step), resolve(dataset)
    record, shape, index = policy.record, policy.learner.architecture, policy.task_index(task)
    widths = data.observations.shape[1], data.actions.shape[1]
    if widths != (shape.observation_size, shape.action_size):
        raise CdsError(
            f"{data.source} has observations and actions {widths[0]} and {widths[1]} wide, but the "
            f"run's are {shape.observation_size} and {shape.action_size}."
        )
    if data.observation_layout and record.observation_layout not in ((), data.observation_layout):
        raise CdsError(
            f"The observations of {data.source} hold {data.observation_layout}, but the run's "
            f"hold {record.observation_layout}."
        )
    sharing = Sharing(**record.config.sharing)
    if sharing.rule == "skill" and skill is None:
        raise CdsError("This run shares by skill. Say which skill the data has, with `skill=`.")
    saved = read_checkpoint(as_workdir(workdir), policy.step)
    memory = fill(SharingState.create(shape.tasks), saved, "sharing.")
    same_skill = np.repeat([[own.skill == skill] for own in record.tasks], ROWS_AT_ONCE, axis=1)

    # A rule may compare a row with its batch, so batches mix the rows as training's do.
    order, weights = (
        np.random.default_rng(0).permutation(len(data)),
        np.empty(len(data), np.float32),
    )
    for start in range(0, len(data), ROWS_AT_ONCE):
        rows = order.take(np.arange(start, start + ROWS_AT_ONCE), mode="wrap")
        observations = record.scaling.scale_observations(data.observations[rows])
        actions = record.scaling.scale_actions(data.actions[rows])
        weights[rows] = _weigh(
            policy.learner, sharing, policy.state, memory, observations, actions, same_skill
        )[index]
    return weights
