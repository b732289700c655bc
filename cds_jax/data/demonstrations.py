"""Rewards and tasks for demonstrations, which come with neither."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.readers.formats import find_path
from cds_jax.data.readers.lerobot import TASK_IDS, plain_task
from cds_jax.data.readers.lerobot_metadata import read_metadata
from cds_jax.data.readers.load import Source, load_dataset
from cds_jax.data.readers.log import naming
from cds_jax.data.readers.rows import changes
from cds_jax.data.task import Task
from cds_jax.errors import CdsError, listing


def with_success(dataset: Source, failed: Iterable[int | str] = ()) -> Dataset:
    """Replaces the rewards and terminals: each episode ends on a terminal with a reward of 1.

    All other rewards are 0. An episode that a dropped frame has split still ends only once.

    Args:
        dataset: A `Dataset`, or anything that `load_dataset` reads.
        failed: The episodes that end with a reward of 0. They go by the source's own ids, such as
            LeRobot's `episode_index`. Without ids, or in several files, they count from 0.

    Raises:
        CdsError: If `failed` names an episode that the data does not have.
    """
    data = load_dataset(dataset)
    ids = data.episodes_in_source
    named = [failed] if isinstance(failed, str | int | np.integer) else list(failed)
    if any(isinstance(episode, bool | np.bool_) for episode in named):
        raise CdsError("failed holds flags. List the episodes, as np.flatnonzero(flags) does.")
    known = dict.fromkeys(ids[lasts := changes(ids)[: len(ids)]].tolist())
    if absent := [str(episode) for episode in named if episode not in known]:
        raise CdsError(
            f"failed names {listing(absent)}, but {data.source} has transitions only of the "
            f"episodes {listing([repr(episode) for episode in known])}."
        )
    rewards, lost = np.zeros(len(data), np.float32), set(named)
    rewards[lasts] = [episode not in lost for episode in ids[lasts].tolist()]
    return dataclasses.replace(
        data, rewards=rewards, terminals=lasts, episode_ends=data.episode_ends | lasts
    )


def load_tasks(
    folder: str | os.PathLike[str], failed: Iterable[int] | None = None, **options: Any
) -> list[Task]:
    """One `Task` for each language task of a LeRobot folder, named by its words.

    Args:
        folder: It is read once. Each task gets the episodes that `load_dataset(task=...)` would.
        failed: If given, even as an empty list, the data gets the rewards of `with_success`.
            Otherwise it keeps the folder's own, and a run without any clones the demonstrations.
        **options: Further arguments of `load_dataset`.
    """
    with naming(os.fspath(folder)):
        words = read_metadata(find_path(os.fspath(folder))).tasks
    infos = options.pop("infos", None) or ()
    infos = [infos] if isinstance(infos, str) else list(infos)
    data = load_dataset(folder, infos=[*infos, TASK_IDS], **options)
    data = data if failed is None else with_success(data, failed)
    ids, episodes = data.infos[TASK_IDS].reshape(-1), data.episodes_in_source
    data = dataclasses.replace(data, infos={name: data.infos[name] for name in infos})
    indices: dict[str, list[int]] = {}
    for index in np.unique(ids).tolist():
        indices.setdefault(plain_task(words.get(index, "")) or str(index), []).append(index)
    return [
        Task(name, data.select(np.isin(episodes, episodes[np.isin(ids, own)])))
        for name, own in indices.items()
    ]
