"""Joins the tasks' datasets into one table, with a reward and a terminal column for each task."""

import hashlib
import warnings
from collections.abc import Sequence

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task
from cds_jax.errors import CdsError, CdsWarning


def check_datasets(names: Sequence[str], datasets: Sequence[Dataset]) -> None:
    """Refuses data that cannot stand in one table. `names` say whose each dataset is."""
    first = datasets[0]
    for name, dataset in zip(names, datasets, strict=True):
        if not len(dataset):
            raise CdsError(f"The data of {name} has no rows. Give it some, or leave it out.")
        for field in ("observations", "actions"):
            widths = getattr(dataset, field).shape[1], getattr(first, field).shape[1]
            if widths[0] != widths[1]:
                raise CdsError(
                    f"The {field} of {name} are {widths[0]} wide, but those of {names[0]} are "
                    f"{widths[1]} wide. Tasks that share data need the same {field}."
                )
        layouts = dataset.observation_layout, first.observation_layout
        if all(layouts) and layouts[0] != layouts[1]:
            raise CdsError(
                f"The observations of {name} hold {layouts[0]}, but those of {names[0]} hold "
                f"{layouts[1]}. Tasks that share data need the same keys in the same order."
            )


def _rewards(task: Task, own: Dataset, dataset: Dataset, is_own: bool) -> np.ndarray | float:
    if task.reward is None:
        if own.rewards is None:
            raise CdsError(f"Task {task.name!r} needs a reward function: its data has no rewards.")
        # Borrowed rows get the lowest reward (UDS, Yu et al. 2022).
        return own.rewards if is_own else float(own.rewards.min())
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
    if task.terminal is None:
        return dataset.terminals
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
    for i, task in enumerate(tasks):
        for j, dataset in enumerate(datasets):
            rows = slice(bounds[j], bounds[j + 1])
            columns["rewards"][rows, i] = _rewards(task, datasets[i], dataset, i == j)
            columns["terminals"][rows, i] = _terminals(task, dataset)
    return Table(**columns)


def select_rows(table: Table, mask: np.ndarray) -> Table:
    """The rows of a NumPy table where `mask` holds. An episode ends wherever they skip."""
    ends = np.asarray(table.episode_ends) | ~np.append(mask[1:], False)
    columns: dict = {"bounds": np.append(0, np.cumsum(mask))[table.bounds].astype(np.int32)}
    for name, column in {**table._asdict(), "episode_ends": ends}.items():
        if name != "bounds":
            chosen = _empty((int(mask.sum()), *column.shape[1:]), column.dtype)
            columns[name] = np.take(column, np.flatnonzero(mask), axis=0, out=chosen, mode="clip")
    return Table(**columns)


def warn_of_flat_rewards(names: Sequence[str], table: Table) -> None:
    for i, name in enumerate(names):
        rewards = np.asarray(table.rewards[:, i])
        own = rewards[table.bounds[i] : table.bounds[i + 1]]
        if np.ptp(own) > 0:
            continue
        if np.ptp(rewards) > 0:
            problem = "in its own data; it can only learn from rows that it borrows"
        else:
            problem = "in any data, so there is nothing to tell good actions from bad"
        warnings.warn(
            f"Task {name!r} has no rewarded row (every reward is {own[0]:g}) {problem}.",
            CdsWarning,
            stacklevel=2,
        )


def fingerprint(table: Table) -> str:
    digest = hashlib.sha256()
    for column in table:
        digest.update(np.ascontiguousarray(column).data)
    return digest.hexdigest()
