"""A trained policy that takes and gives the user's own units."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from cds_jax.config import update
from cds_jax.data.images.catalog import View
from cds_jax.data.layout import flatten_observation
from cds_jax.errors import CdsError, unknown
from cds_jax.evaluation.record import RunRecord
from cds_jax.learners import make_learner
from cds_jax.learners.base import Learner, State
from cds_jax.storage.checkpoints import choose_step, read_checkpoint
from cds_jax.storage.paths import PathLike, as_path
from cds_jax.storage.trees import fill
from cds_jax.storage.tuning import Tuning


@functools.partial(jax.jit, static_argnums=0)
def _act(learner: Learner, state: State, observations: Any, task: Array) -> Array:
    return learner.act(state, jax.tree.map(lambda x: x[None], observations), tasks=task[None])[0]


class Policy:
    """Call it with an observation and a task's name.

    Attributes:
        record: The run's config, tasks and scaling.
        step: How many updates it has had.
        learner: Its networks.
        state: Their parameters.
        is_best: Whether it was chosen for its score among the run's checkpoints.
    """

    def __init__(self, record: RunRecord, step: int, state: State) -> None:
        self.record, self.step = record, step
        self.learner = learner_of(record)
        self.state = jax.device_put(state)
        self.is_best = False

    @classmethod
    def restore(cls, record: RunRecord, step: int, saved: Mapping[str, np.ndarray]) -> "Policy":
        template = jax.eval_shape(learner_of(record).init, jax.random.PRNGKey(0))
        return cls(record, step, fill(template, saved, "learner."))

    @property
    def tasks(self) -> list[str]:
        return self.record.names

    def task_index(self, task: str | None) -> int:
        if task is None and len(self.tasks) == 1:
            return 0
        if task not in self.tasks:
            raise unknown("task", task, self.tasks)
        return self.tasks.index(task)

    def flatten(self, observation: Any) -> np.ndarray:
        """One observation or many as float32 [..., size], in the order of the training data."""
        flat = flatten_observation(observation, self.record.observation_layout)
        size, shape = self.record.sizes[0], self.record.observation_shape
        if shape and flat.shape[-len(shape) :] == shape:
            return flat.reshape(*flat.shape[: -len(shape)], size)
        if shape == () and flat.shape[-1:] != (1,):
            return flat[..., None]
        return np.atleast_1d(flat)

    def _view(self, observation: Any) -> View:
        """One observation with an image, or many, checked."""
        size, _, shape = self.record.sizes
        wanted = f"a dict with an 'image', uint8 {shape}" + (
            f", and a 'state' ({size},)" * (size > 0)
        )
        if isinstance(observation, View):
            observation = observation._asdict()
        given = observation if isinstance(observation, Mapping) else {"image": observation}
        image = np.asarray(given.get("image"))
        rows = image.shape[:-3]
        state = np.asarray(given.get("state", np.zeros((*rows, 0))), np.float32)
        if image.dtype != np.uint8 or (image.shape, state.shape) != (rows + shape, (*rows, size)):
            raise CdsError(
                f"The policy takes {wanted}, but got an image of {image.dtype} {image.shape} and "
                f"a state {state.shape}."
            )
        return View(image, state)

    def batch(self, observations: Sequence[Any]) -> Any:
        """Single observations as an environment gives them, joined into one batch."""
        if self.record.image_shape:
            return View(*map(np.stack, zip(*map(self._view, observations), strict=True)))
        return np.array([self.flatten(observation).ravel() for observation in observations])

    def __call__(self, observation: Any, task: str | None = None) -> np.ndarray:
        """The action for one observation, or for each of a batch. `task` may go if there is one."""
        (size, _, image_shape), index = self.record.sizes, self.task_index(task)
        scaling = self.record.scaling.of_task(index)
        images, vectors = (
            self._view(observation) if image_shape else (None, self.flatten(observation))
        )
        if vectors.shape[-1] != size:
            raise CdsError(
                f"The policy takes observations {size} wide, but got shape {vectors.shape}."
            )
        if not np.isfinite(vectors[..., scaling.observation_gain > 0]).all():
            raise CdsError("The observation holds NaN or infinity, so no action follows from it.")
        vectors = np.where(scaling.observation_gain > 0, vectors, 0)
        rows: Any = scaling.scale_observations(vectors.reshape(math.prod(vectors.shape[:-1]), size))
        if images is not None:
            rows = View(images.reshape(-1, *image_shape), rows)
        actions = _act(self.learner, self.state, rows, np.int32(index))
        actions = scaling.unscale_actions(np.asarray(actions))
        return actions.reshape(*vectors.shape[:-1], actions.shape[-1])

    def warm_up(self) -> None:
        """Compiles the action for one observation, so that the first call is as quick as any."""
        size, _, image_shape = self.record.sizes
        rows: Any = np.zeros((1, size), np.float32)
        rows = View(np.zeros((1, *image_shape), np.uint8), rows) if image_shape else rows
        _act(self.learner, self.state, rows, np.int32(0)).block_until_ready()


class TunedPolicy(Policy):
    """Answers for each task with the run that was chosen for it. The rest is the first run's."""

    def __init__(self, members: Mapping[str, Policy]) -> None:
        first = next(iter(members.values()))
        super().__init__(first.record, first.step, first.state)
        self.members, self.is_best = members, True

    def __call__(self, observation: Any, task: str | None = None) -> np.ndarray:
        return self.members[self.tasks[self.task_index(task)]](observation, task)

    def warm_up(self) -> None:
        for member in set(self.members.values()):
            member.warm_up()


def learner_of(record: RunRecord) -> Learner:
    """A policy for states computes in float32, however it was trained, as its export does."""
    (observation_size, action_size, image_shape), config = record.sizes, record.config
    if not image_shape:
        config = update(copy.deepcopy(config), {"network.dtype": "float32"})
    return make_learner(
        config, len(record.tasks), observation_size, action_size, image_shape=image_shape
    )


def restore_policy(workdir: PathLike, step: int | str | None = None) -> Policy:
    """`load_policy` without the warm-up, for callers that never act on one observation."""
    folder = as_path(workdir)
    if tuning := Tuning.read(folder):
        if not tuning.choices:
            raise CdsError(f"The tuning in {folder} is not finished. Run it again to resume.")
        load = functools.cache(lambda inner: restore_policy(folder / inner, step))
        return TunedPolicy({task: load(own["workdir"]) for task, own in tuning.choices.items()})
    record, number = RunRecord.read(folder), choose_step(folder, step)
    policy = Policy.restore(record, number, read_checkpoint(folder, number))
    policy.is_best = step == "best"
    return policy


def load_policy(workdir: PathLike, step: int | str | None = None) -> Policy:
    """Restores the last checkpoint of a run, that of `step`, or with "best" the best scored.

    The policy is compiled for single observations, so its first call does not hold up a robot.
    """
    policy = restore_policy(workdir, step)
    policy.warm_up()
    return policy
