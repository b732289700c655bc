"""Joins the tasks' datasets into one table, with a reward and a terminal column for each task."""

import hashlib
import warnings
from collections.abc import Sequence

import numpy as np

from cds_jax.data.dataset import ROW_FIELDS, Dataset
from cds_jax.data.episodes import blocks
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task
from cds_jax.errors import CdsError, CdsWarning


def _logged_rewards(task: Task, own: Dataset) -> np.ndarray:
    if own.rewards is None:
        raise CdsError(
            f"Task {task.name!r} needs a reward function: its data has no rewards. Only the "
            "learner bc does without, under a sharing rule that compares no values."
        )
    if not (fits := np.abs(own.rewards) <= np.finfo(np.float32).max).all():
        row = fits.argmin(keepdims=True)
        raise CdsError(
            f"In the data of task {task.name!r} ({own.source}), row {own.rows_in_source(row)[0]} "
            f"has the reward {own.rewards[row[0]]:g}, which is no finite float32. Mend that row, "
            "or give the rewards in larger units."
        )
    return own.rewards


def _computed_rewards(task: Task, own: Dataset, dataset: Dataset, is_own: bool) -> np.ndarray:
    rewards = task.label("reward", dataset.observations, dataset.actions, dataset.next_observations)
    if is_own and own.rewards is not None:
        tolerance = 1e-3 * float(np.abs(own.rewards).max())
        differing = np.flatnonzero(np.abs(rewards - own.rewards) > tolerance)
        if len(differing):
            row = differing[0]
            warnings.warn(
                f"The reward function of task {task.name!r} disagrees with the rewards stored in "
                f"its data on {len(differing):,} of {len(own):,} rows (row {row}: "
                f"{rewards[row]:.6g}, stored {own.rewards[row]:.6g}). Training uses the function.",
                CdsWarning,
                stacklevel=2,
            )
    return rewards


def _terminals(task: Task, dataset: Dataset) -> np.ndarray:
    outcomes = dataset.next_observations
    terminals = task.label("terminal", dataset.observations, dataset.actions, outcomes)
    # A terminal row that was logged without its outcome has nothing to bootstrap from.
    logged = np.flatnonzero(dataset.terminals)
    terminals[logged] |= (dataset.observations[logged] == outcomes[logged]).all(axis=1)
    return terminals


def _empty(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """An array aligned so that JAX on a CPU can use it where it lies."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def relabel(tasks: Sequence[Task], datasets: Sequence[Dataset]) -> Table:
    """A table of NumPy arrays in the data's own units.

    Args:
        tasks: Whose reward and terminal functions fill the columns.
        datasets: Each task's own data, and after them any that belongs to no task.
    """
    bounds = np.cumsum([0, *map(len, datasets)])
    columns: dict = {}
    for name in ("observations", "actions", "next_observations", "episode_ends"):
        parts = [getattr(dataset, name) for dataset in datasets]
        joined = _empty((bounds[-1], *parts[0].shape[1:]), parts[0].dtype)
        columns[name] = np.concatenate(parts, out=joined)
    columns["rewards"] = _empty((bounds[-1], len(tasks)), np.float32)
    columns["terminals"] = _empty((bounds[-1], len(tasks)), bool)
    columns["bounds"] = bounds[: len(tasks) + 1].astype(np.int32)
    logged = {i: _logged_rewards(x, datasets[i]) for i, x in enumerate(tasks) if x.reward is None}
    # Borrowed rows get the lowest reward (UDS, Yu et al. 2022).
    columns["rewards"][:] = [logged[i].min() if i in logged else 0 for i in range(len(tasks))]
    columns["terminals"][:] = np.concatenate([dataset.terminals for dataset in datasets])[:, None]
    for i, own in logged.items():
        columns["rewards"][bounds[i] : bounds[i + 1], i] = own
    labelled = [(i, task) for i, task in enumerate(tasks) if task.reward or task.terminal]
    for j, dataset in enumerate(datasets):
        rows = slice(bounds[j], bounds[j + 1])
        for i, task in labelled:
            if task.reward:
                columns["rewards"][rows, i] = _computed_rewards(task, datasets[i], dataset, i == j)
            if task.terminal:
                columns["terminals"][rows, i] = _terminals(task, dataset)
    return Table(**columns)


def mend_stand_in_rewards(tasks: Sequence[Task], table: Table, sound: np.ndarray) -> None:
    """Rewrites the lowest reward, which borrowed rows get, as the lowest in the `sound` rows."""
    for i, task in enumerate(tasks):
        start, stop = table.bounds[i : i + 2]
        if task.reward is None and not sound[start:stop].all():
            rewards = table.rewards[:, i]
            lowest = rewards[start:stop][sound[start:stop]].min()
            if lowest != rewards[start:stop].min():
                rewards[:start] = rewards[stop:] = lowest


def doubt_borrowed_endings(tasks: Sequence[Task], table: Table) -> Table:
    """Marks the terminals in borrowed rows that no `terminal` function has confirmed.

    Such a row may be a crash, which ends every task, or the goal of the task that logged it. Where
    each step has a cost, ending there for free would make that goal look like a prize.
    """
    if not table.terminals.any():
        return table
    doubtful = _empty(table.terminals.shape, bool)
    doubtful[:] = table.terminals
    for i, task in enumerate(tasks):
        own = slice(*table.bounds[i : i + 2])
        doubtful[own, i] = False
        if table.terminals[own, i].all():  # Each of its own steps ends it.
            doubtful[:, i] = False
        elif task.terminal is not None and len(rows := np.flatnonzero(doubtful[:, i])):
            parts = table.observations, table.actions, table.next_observations
            doubtful[rows, i] = ~task.label("terminal", *(np.asarray(x[rows]) for x in parts))
    return table._replace(doubtful=doubtful) if doubtful.any() else table


def take_rows(table: Table, rows: np.ndarray, successors: np.ndarray) -> Table:
    """These rows of a NumPy table. An episode ends wherever the next one is not the successor.

    Args:
        table: Its arrays are reused if `rows` are all of them in order.
        rows: Those of each task together, and the tasks in order.
        successors: For each row of the table, the row that continues it, or -1.
    """
    columns: dict = {
        "episode_ends": successors[rows] != np.append(rows[1:], -2),
        "bounds": np.searchsorted(np.sort(rows), table.bounds).astype(np.int32),
    }
    if len(rows) < len(successors) or not np.array_equal(rows, np.arange(len(rows))):
        for name, column in table._asdict().items():
            if name not in columns and column is not None:
                chosen = _empty((len(rows), *column.shape[1:]), column.dtype)
                columns[name] = np.take(column, rows, axis=0, out=chosen, mode="clip")
    return table._replace(**columns)


def warn_of_flat_rewards(names: Sequence[str], table: Table) -> None:
    for i, name in enumerate(names):
        rewards = np.asarray(table.rewards[:, i])
        own = rewards[table.bounds[i] : table.bounds[i + 1]]
        # A steady cost or prize tells actions apart too, if the task can end.
        if np.ptp(own) > 0 or (
            own[0] != 0 and table.terminals[table.bounds[i] : table.bounds[i + 1], i].any()
        ):
            continue
        if np.ptp(rewards) > 0:
            problem = "in its own data; it can only learn from transitions that it borrows"
        else:
            problem = "in any data, so there is nothing to tell good actions from bad"
        warnings.warn(
            f"Task {name!r} has no rewarded row (every reward is {own[0]:g}) {problem}.",
            CdsWarning,
            stacklevel=2,
        )


def fingerprint(table: Table, mask: np.ndarray) -> str:
    """A digest of these rows of a table from `relabel`. Stored runs are checked against it."""
    ends = np.asarray(table.episode_ends)
    if not mask.all():
        ends = ends | ~np.append(mask[1:], False)
    digest = hashlib.sha256()
    for column in (*(getattr(table, name) for name in ROW_FIELDS), ends):
        for block in blocks(len(mask)):
            digest.update(column[block][mask[block]].data)
    digest.update(np.append(0, np.cumsum(mask))[table.bounds].astype(np.int32).data)
    return digest.hexdigest()
