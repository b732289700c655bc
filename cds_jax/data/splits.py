"""Ways to divide one dataset: among tasks, and into training and held-out rows."""

import dataclasses

import numpy as np

from cds_jax.data.chains import row_hashes
from cds_jax.data.dataset import Dataset
from cds_jax.data.sampler import Table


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


def held_out_episodes(episodes: int, share: float, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(episodes) < int(share * episodes)


def held_out_rows(dataset: Dataset, share: float, seed: int) -> np.ndarray:
    """A mask of about `share` of the rows: whole episodes, or the last rows if those are few."""
    chosen = held_out_episodes(dataset.num_episodes, share, seed)
    if chosen.any():
        return chosen[dataset.episode_ids]
    return np.arange(len(dataset)) >= len(dataset) - int(share * len(dataset))


def transition_hashes(table: Table) -> np.ndarray:
    return row_hashes(
        *map(np.asarray, (table.observations, table.actions, table.next_observations))
    )


def copies_of_held_out(identities: np.ndarray, sources: np.ndarray, held: np.ndarray) -> np.ndarray:
    """A mask of the rows that bring one source's held-out rows back through another source.

    Args:
        identities: A number for each row or episode, which its copies have too.
        sources: The task that logged each one, or one past the last task for the pool.
        held: Which are held out.
    """
    copies = np.zeros_like(held)
    for source in np.unique(sources[held]):
        own = sources == source
        # A step that the task's own log repeats is no secret, wherever else it occurs.
        unseen = np.setdiff1d(identities[own & held], identities[own & ~held])
        copies |= ~own & ~held & np.isin(identities, unseen)
    return copies
