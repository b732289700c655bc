"""Ways to divide one dataset among tasks."""

import dataclasses

import numpy as np

from cds_jax.data.dataset import Dataset


def with_episodes(dataset: Dataset, count: int) -> Dataset:
    """Cuts trajectories into segments if there are fewer than `count`. No row is lost."""
    if dataset.num_episodes >= count:
        return dataset
    ends = dataset.episode_ends.copy()
    ends[np.linspace(0, len(dataset) - 1, count + 1).astype(int)[1:]] = True
    return dataclasses.replace(dataset, episode_ends=ends)


def _by_owner(dataset: Dataset, owners: np.ndarray, parts: int) -> list[Dataset]:
    rows = owners[dataset.episode_ids]
    return [dataset.select(rows == part) for part in range(parts)]


def split_undirected(dataset: Dataset, parts: int, seed: int) -> list[Dataset]:
    """Deals the trajectories out at random, in equal numbers."""
    owners = np.random.default_rng(seed).permutation(dataset.num_episodes) % parts
    return _by_owner(dataset, owners, parts)


def split_directed(dataset: Dataset, goals: np.ndarray) -> list[Dataset]:
    """Gives each trajectory to the goal, of [goals, size], nearest the start of its last state."""
    last = dataset.next_observations[dataset.episode_ends, None, : goals.shape[1]]
    return split_nearest(dataset, np.linalg.norm(last - goals, axis=-1))


def split_nearest(dataset: Dataset, distances: np.ndarray) -> list[Dataset]:
    """Gives each trajectory to its nearest goal, by `distances` of [trajectories, goals].

    A goal that would get none takes the nearest one that another goal can spare.
    """
    owners, goals = distances.argmin(axis=1), distances.shape[1]
    for goal in np.setdiff1d(np.arange(goals), owners):
        spare = np.bincount(owners)[owners] > 1
        owners[np.where(spare, distances[:, goal], np.inf).argmin()] = goal
    return _by_owner(dataset, owners, goals)
