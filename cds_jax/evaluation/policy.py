"""A trained policy that takes and gives the user's own units."""

import copy
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from cds_jax.config import update
from cds_jax.data.cameras import View
from cds_jax.data.layout import split_observation, stack_views
from cds_jax.errors import CdsError, CdsWarning, listing, unknown
from cds_jax.evaluation.record import RunRecord
from cds_jax.learners import LEARNERS, make_learner
from cds_jax.learners.base import Learner, State
from cds_jax.storage.checkpoints import choose_step, read_checkpoint
from cds_jax.storage.paths import PathLike, as_path
from cds_jax.storage.trees import fill
from cds_jax.storage.tuning import Tuning

FAR_OUTSIDE = 2.0  # How far beyond its logged range a column draws a warning, in such ranges.


@functools.partial(jax.jit, static_argnums=0)
def plan_for_task(
    learner: Learner, state: State, observations: Any, noise: Array | None, task: Array
) -> Array:
    """Scaled actions [rows, steps, size] from scaled observations [rows, ...]."""
    observations, noise = jax.tree.map(lambda x: x[None], (observations, noise))
    return learner.plan(state, observations, noise, task[None])[0]


class Policy:
    """Call it with an observation and a task's name, or run an episode through `controller`.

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
        self._unwarned = ~np.isin(np.arange(record.sizes[0]), record.config.observation.ignore)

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

    def _split(self, observation: Any) -> View:
        return split_observation(observation, self.record.observation_layout, self.record.cameras)

    def flatten(self, observation: Any) -> np.ndarray:
        """The state of one observation or many, as float32 [..., size] in the data's order."""
        flat = self._split(observation).state
        size, shape = self.record.sizes[0], self.record.observation_shape
        if shape and flat.shape[-len(shape) :] == shape:
            return flat.reshape(*flat.shape[: -len(shape)], size)
        if shape == () and flat.shape[-1:] != (1,):
            return flat[..., None]
        return np.atleast_1d(flat)

    def batch(self, observations: Sequence[Any]) -> Any:
        """Single observations as an environment gives them, joined into one batch."""
        if self.record.cameras:
            return stack_views(list(map(self._split, observations)))
        return np.array([self.flatten(observation).ravel() for observation in observations])

    def see(self, frames: Mapping[str, Any], states: Any) -> Any:
        """What the learner takes, from each camera's raw frames and the scaled states."""
        if self.record.encoder:
            return self.record.encoder(frames, states)
        return View(frames["image"], states) if frames else states

    def _warn_of_range(self, rows: np.ndarray, task: int) -> None:
        """Each column is named once."""
        scaling = self.record.scaling.of_task(task)
        excess = np.abs(scaling.beyond_range(rows, FAR_OUTSIDE))
        far = np.flatnonzero(self._unwarned & (excess > 1e-5 * np.abs(rows)).any(axis=0))
        if (
            len(far)
            and scaling.observation_low is not None
            and scaling.observation_high is not None
        ):
            self._unwarned[far] = False
            found = [
                f"{self.record.columns.column_name('observations', i)} is "
                f"{rows[np.nanargmax(excess[:, i]), i]:g}, and was logged from "
                f"{scaling.observation_low[i]:g} to {scaling.observation_high[i]:g}"
                for i in far.tolist()
            ]
            warnings.warn(
                f"The policy is far from its logs: {listing(found, 8)}. It acts as it would at "
                "the edge of that range. Check the units and the order of the columns.",
                CdsWarning,
                stacklevel=4,
            )

    def plan(
        self, observation: Any, task: str | None = None, noise: Any = None, warn: bool = True
    ) -> np.ndarray:
        """The chunk of actions that starts from an observation, [steps, ...], or one for each.

        Args:
            observation: One, or a batch.
            task: It may go if there is only one.
            noise: Standard normal numbers, `learner.noise_size` for each observation. Without
                them the chunk is the policy's best guess.
            warn: Whether to say so if a column is far outside its logged range.
        """
        if (member := self.member(task)) is not self:
            return member.plan(observation, task, noise, warn)
        size, index = self.record.sizes[0], self.task_index(task)
        scaling = self.record.scaling.of_task(index)
        frames = self._split(observation).image if self.record.cameras else {}
        vectors = self.flatten(observation)
        if vectors.shape[-1] != size:
            raise CdsError(
                f"The policy takes observations {size} wide, but got shape {vectors.shape}."
            )
        if not np.isfinite(vectors[..., scaling.observation_gain > 0]).all():
            raise CdsError("The observation holds NaN or infinity, so no action follows from it.")
        batch = vectors.shape[:-1]
        vectors = vectors.reshape(math.prod(batch), size)
        vectors = np.where(np.isfinite(vectors), vectors, scaling.observation_mean)
        if warn:
            self._warn_of_range(vectors, index)
        frames = {key: x.reshape(-1, *x.shape[-3:]) for key, x in frames.items()}
        rows = self.see(frames, scaling.scale_observations(vectors))
        if noise is not None:
            noise = np.asarray(noise, np.float32).reshape(len(vectors), self.learner.noise_size)
        chunks = np.asarray(plan_for_task(self.learner, self.state, rows, noise, np.int32(index)))
        chunks = scaling.unscale_actions(chunks, vectors[:, None]).astype(self.record.action_type)
        return chunks.reshape(*batch, chunks.shape[1], *self.record.action_shape)

    def __call__(self, observation: Any, task: str | None = None) -> np.ndarray:
        """The action for one observation, or for each of a batch. `task` may go if there is one.

        It keeps no state, and gives the same answer each time.
        """
        return self.plan(observation, task).take(0, axis=self.record.step_axis)

    def member(self, task: str | None) -> "Policy":
        """The policy that answers for a task."""
        self.task_index(task)
        return self

    def controller(self, task: str | None = None, seed: int | Sequence[int] = 0) -> "Controller":
        """A function from each observation of one episode to its action.

        It draws a chunk of actions, and gives them in turn before it draws the next. For episodes
        that run side by side, call it with a batch, and give a seed for each or one for all.
        """
        return Controller(self.member(task), task, seed)

    def by_name(self, action: Any) -> dict[str, Any]:
        """One action as a dict by column, with text wherever the log had text."""
        columns = self.record.columns
        return {
            columns.column_name("actions", i): (
                columns.action_labels[i][int(value)]
                if i in columns.action_labels
                else (int if i in columns.integer_actions else float)(value)
            )
            for i, value in enumerate(np.reshape(action, self.record.sizes[1]))
        }

    def warm_up(self) -> None:
        """Compiles the action for one observation, so that the first call is as quick as any."""
        frames = {key: np.zeros((1, *x), np.uint8) for key, x in self.record.cameras.items()}
        rows = self.see(frames, np.zeros((1, self.record.sizes[0]), np.float32))
        noise = np.zeros((1, self.learner.noise_size), np.float32)
        for given in [None, noise][: 1 + bool(noise.size)]:
            plan_for_task(self.learner, self.state, rows, given, np.int32(0)).block_until_ready()


class Controller:
    """Made by `Policy.controller`."""

    def __init__(self, policy: Policy, task: str | None, seed: int | Sequence[int]) -> None:
        self._policy, self._task = policy, task
        self._generators = [np.random.default_rng(own) for own in np.atleast_1d(seed)]
        self._waiting: list[np.ndarray] = []

    def _noise(self, observation: Any) -> np.ndarray | None:
        if not (size := self._policy.learner.noise_size):
            return None
        rows, seeds = math.prod(self._policy.flatten(observation).shape[:-1]), len(self._generators)
        if seeds not in (1, rows):
            raise CdsError(f"The controller has {seeds} seeds, but got {rows} observations.")
        return np.concatenate([x.standard_normal((rows // seeds, size)) for x in self._generators])

    def draw(self, observation: Any) -> np.ndarray:
        """The next chunk, for a caller who takes its actions in turn."""
        return self._policy.plan(observation, self._task, self._noise(observation))

    def __call__(self, observation: Any) -> np.ndarray:
        if not self._waiting:
            self._waiting = [*np.moveaxis(self.draw(observation), self._policy.record.step_axis, 0)]
        return self._waiting.pop(0)


class TunedPolicy(Policy):
    """Answers for each task with the run that was chosen for it. The rest is the first run's."""

    def __init__(self, members: Mapping[str, Policy]) -> None:
        first = next(iter(members.values()))
        super().__init__(first.record, first.step, first.state)
        self.members, self.is_best = members, True

    def member(self, task: str | None) -> Policy:
        return self.members[self.tasks[self.task_index(task)]]

    def warm_up(self) -> None:
        for member in set(self.members.values()):
            member.warm_up()


def learner_of(record: RunRecord) -> Learner:
    """A policy that can be exported computes in float32 as its export does, however it trained."""
    seen = record.encoder.sizes(*record.sizes[:2]) if record.encoder else record.sizes
    (observation_size, action_size, image_shape), config = seen, record.config
    if not (image_shape and LEARNERS[config.learner].takes_images):
        config = update(copy.deepcopy(config), {"network.dtype": "float32"})
    sizes, spaces = (len(record.tasks), observation_size, action_size), record.scaling.spaces
    return make_learner(config, *sizes, image_shape=image_shape, spaces=spaces)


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
