"""The data as it lives on the device, and stratified batches from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.config.settings import FRACTION, POSITIVE, Bounds, setting
from cds_jax.data.dataset import Sizes
from cds_jax.data.groups import for_each_task, task_groups
from cds_jax.data.spaces import Spaces

TAKEN, REFUSED, UNDECIDED = 1, 0, -1  # What screening says of a row. The first two are weights.


@dataclasses.dataclass(frozen=True)
class Sampling:
    batch_size: int = setting(
        128,
        "The transitions for each task in a batch. Half are its own and half are borrowed.",
        Bounds("even, and 2 or more", lambda x: x >= 2 and x % 2 == 0),
    )
    discount: float = setting(0.99, "The discount of future rewards.", FRACTION, chosen=True)
    backup_steps: int = setting(
        3, "The logged steps that a Bellman target spans.", POSITIVE, chosen=True
    )


class Onward(NamedTuple):
    """What follows an ending that may be another task's, if this task goes on. 0 elsewhere."""

    rewards: Any
    discounts: Any


class NextActions(NamedTuple):
    """The actions logged in the next observations. `known` is 0 where the episode had ended."""

    actions: Any
    known: Any


class Chunks(NamedTuple):
    """The actions [..., steps, size] from a row on. `known` is 0 past the end of its episode."""

    actions: Any
    known: Any


class Batch(NamedTuple):
    """Arrays of [tasks, rows, ...], labelled for the task in whose line they stand."""

    observations: Any  # An array, or for images a `View`.
    actions: Any
    rewards: Any
    next_observations: Any
    discounts: Any  # What the value of the next observation counts for: 0 after a terminal.
    sources: Any  # The task that logged each row; one past the last task for the pool.
    onward: Onward | None = None
    next_actions: NextActions | None = None
    chunks: Chunks | None = None  # As long as a backup.
    screened: Any = None  # As in the table.

    def target(self, next_values: Array) -> Array:
        """The Bellman target. An ending in doubt is worth the lower of ending and going on."""
        target = self.rewards + self.discounts * next_values
        if self.onward is None:
            return target
        return target + jnp.minimum(self.onward.rewards + self.onward.discounts * next_values, 0)


def multi_step(rewards: Any, terminals: Any, ends: Any, discount: float) -> tuple[Any, Any, Any]:
    """Sums consecutive rewards up to the first terminal or the end of the episode.

    Args:
        rewards: NumPy or JAX arrays of [..., steps], like `terminals` and `ends`.

    Returns:
        The discounted sum, the number of steps in it, and the discount of the value after them.
        Only a terminal makes that 0. A time limit does not cut off the future.
    """
    xp, offsets = rewards.__array_namespace__(), np.arange(rewards.shape[-1])
    taken = xp.argmax(terminals | ends | (offsets == offsets[-1]), axis=-1) + 1
    counted = offsets < taken[..., None]
    total = xp.sum(xp.where(counted, discount**offsets, 0) * rewards, axis=-1)
    return total, taken, xp.where((terminals & counted).any(axis=-1), 0.0, discount**taken)


class Table(NamedTuple):
    """Every transition once: each task's own rows in turn, then the pool.

    The columns are NumPy arrays until the table is put on a device.
    """

    observations: Any  # [rows, size]
    actions: Any  # [rows, size]
    rewards: Any  # [rows, tasks]
    next_observations: Any  # [rows, size]
    terminals: Any  # [rows, tasks]
    episode_ends: Any  # [rows]
    bounds: Any  # [tasks + 1]. Task i owns the rows from bounds[i] up to bounds[i + 1].
    # [rows, tasks], if there are any: the terminals that may end only the task that logged them.
    doubtful: Any = None
    # [rows, size], if actions are relative to the observation: how far a step moves their zero.
    drifts: Any = None
    spaces: Spaces | None = None
    screened: Any = None  # int8 [rows, tasks], if screening has decided on any row.
    pool_draws: Any = None  # The pool's rows, each as often as it is to be drawn, if not evenly.

    @property
    def sizes(self) -> Sizes:
        return self.observations.shape[1], self.actions.shape[1], ()

    @property
    def has_rows_to_share(self) -> bool:
        """False for a lone task without a pool."""
        return len(self.bounds) > 2 or int(self.bounds[-1]) < len(self.observations)

    def gather(self, rows: Array, discount: float, steps: int = 1) -> Batch:
        """The rows [tasks, rows], each line labelled for its task.

        Fewer lines give a joint batch: transitions for each group, and labels for each task.

        With `steps` above 1, a row's reward and outcome are those of so many logged steps, or of
        as many as there are before its episode ends.
        """
        tasks = jnp.arange(self.rewards.shape[1])[:, None]
        first, groups = for_each_task(rows, len(tasks)), task_groups(len(tasks), len(rows))
        ahead = jnp.minimum(first[..., None] + jnp.arange(steps), len(self.observations) - 1)
        rewards, ended = (x[ahead, tasks[..., None]] for x in (self.rewards, self.terminals))
        rewards, taken, discounts = multi_step(rewards, ended, self.episode_ends[ahead], discount)
        last = first + taken - 1
        # A task whose backup ends before the others' has met a terminal, and needs no outcome.
        shown = last[groups].max(axis=1)
        outcomes, onward = self.next_observations[shown], None
        if self.doubtful is not None:
            # No row starts beyond such an ending, so a value there would be an extrapolation,
            # which feeds on itself. Going on is valued as a stall at the last observation. It
            # lasts a whole backup, or its value would fall more slowly than its neighbours'.
            doubtful = self.doubtful[last, tasks]
            stalls = doubtful[groups].any(axis=1)
            outcomes = jnp.where(stalls[..., None], self.observations[shown], outcomes)
            reach = doubtful * discount**taken
            stall = self.rewards[last, tasks] * np.sum(discount ** np.arange(steps))
            onward = Onward(reach * stall, reach * discount**steps)
        return Batch(
            self.observations[rows],
            self.actions[rows],
            rewards,
            outcomes,
            discounts,
            self.sources(rows),
            onward,
            NextActions(
                self.actions[jnp.minimum(shown + 1, len(self.actions) - 1)],
                1.0 - self.episode_ends[shown],
            ),
            self.chunks(rows, steps),
            None if self.screened is None else self.screened[first, tasks],
        )

    def chunks(self, rows: Array, steps: int) -> Chunks:
        """Relative actions are all measured from the first observation, which a planner knows."""
        ahead = jnp.minimum(rows[..., None] + jnp.arange(steps), len(self.actions) - 1)
        ends = self.episode_ends[ahead]
        known = jnp.cumsum(ends, axis=-1) == ends
        ahead = rows[..., None] + jnp.cumsum(known, axis=-1) - 1
        actions = self.actions[ahead]
        if self.drifts is not None:
            actions += jnp.cumsum(self.drifts[ahead], axis=-2) - self.drifts[ahead]
        return Chunks(actions, known.astype(actions.dtype))

    def sources(self, rows: Array) -> Array:
        """The task that logged each of these rows; one past the last task for the pool."""
        return jnp.searchsorted(self.bounds[1:], rows, side="right", method="scan_unrolled")

    def sample_rows(self, key: Array, own: int, shared: int) -> Array:
        """For each task, `own` of its rows and then `shared` of all the others, [tasks, rows]."""
        starts, sizes = self.bounds[:-1, None], jnp.diff(self.bounds)[:, None]
        is_own = jnp.arange(own + shared) < own
        choices = jnp.where(is_own, sizes, len(self.observations) - sizes)
        draws = jax.random.randint(key, choices.shape, 0, choices)
        rows = jnp.where(is_own, starts + draws, draws + sizes * (draws >= starts))
        return self.favour(rows, key)

    def favour(self, rows: Array, key: Array) -> Array:
        """Replaces the pool's rows, which were drawn evenly, with some from `pool_draws`."""
        if self.pool_draws is None:
            return rows
        draws = jax.random.choice(jax.random.fold_in(key, 1), self.pool_draws, rows.shape)
        return jnp.where(rows < self.bounds[-1], rows, draws)
