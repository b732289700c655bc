"""From tasks with image data to a catalog, with the checks that can be made before training."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.held_out import Entries, Split
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.prepared import Prepared, partition
from cds_jax.data.scaling import Bounds, Statistics, inverse_std, widest
from cds_jax.data.task import Task
from cds_jax.errors import CdsError, CdsWarning


def _check(tasks: Sequence[Task], datasets: Sequence[ImageDataset], config: ConfigDict) -> None:
    if (config.reward.scale, config.reward.shift) != (1, 0):
        raise CdsError("With images, Q is a chance of success: leave reward.scale and shift alone.")
    for task, own in zip(tasks, datasets, strict=False):
        if task.reward or task.terminal:
            raise CdsError(
                f"Task {task.name!r} has a reward or terminal function, but image episodes are "
                "relabelled from the `successes` stored with them. Drop the function."
            )
        if task.name not in own.tasks:
            raise CdsError(
                f"The episodes of task {task.name!r} record no success under that name. They "
                f"name: {', '.join(own.tasks) or 'no task'}."
            )
        if not own.successes(task.name).any():
            message = f"Task {task.name!r} has no successful episode in its own data."
            warnings.warn(message, CdsWarning, stacklevel=2)


def _unlabelled_notes(tasks: Sequence[Task], datasets: Sequence[ImageDataset]) -> list[str]:
    unlabelled = ((d, [task.name for task in tasks if task.name not in d.tasks]) for d in datasets)
    return [
        f"{dataset.source}: no episode names {', '.join(names)}, so all count as failures there."
        for dataset, names in unlabelled
        if names
    ]


def image_statistics(
    datasets: Sequence[ImageDataset], config: ConfigDict, bounds: Sequence[Bounds | None]
) -> Statistics:
    """From the sums in the shards' indexes, without reading a frame. `bounds` are by task."""
    shards = [shard for dataset in datasets for shard in dataset.shards]
    count, total, squares = np.sum([shard.state_sums for shard in shards], axis=0)
    mean, extremes = total / count, np.concatenate([shard.action_range for shard in shards])
    if allowed := widest(bounds):  # A switch has two positions, even if the log shows only one.
        is_switch = np.isin(np.arange(extremes.shape[1]), config.qtopt.binary_actions)
        is_stuck = is_switch & (np.ptp(extremes, axis=0) == 0) & np.isfinite(allowed).all(axis=0)
        extremes = np.vstack([extremes, np.where(is_stuck, allowed, extremes[0])])
    states = mean, inverse_std(mean, squares / count - mean**2, resolution=1e-6)
    return Statistics(states, extremes, (np.zeros(len(bounds)), np.ones(len(bounds))))


def index_images(
    tasks: Sequence[Task],
    datasets: Sequence[ImageDataset],
    config: ConfigDict,
    splits: Sequence[Split] | None = None,
) -> Prepared:
    """The episodes to train on, and those held out. `splits` are those of a run that resumes."""
    _check(tasks, datasets, config)
    catalog = Catalog.create([task.name for task in tasks], datasets)
    sources = catalog.episodes.source
    entries = Entries(catalog.identities, np.ones(len(sources), bool), sources)

    def successes() -> Iterator[np.ndarray]:
        for task, column in enumerate(catalog.episodes.successes.T):
            yield from map(np.flatnonzero, (column, column & (sources == task)))

    splits, held, usable, notes = partition(tasks, entries, entries.ends, successes, config, splits)
    shards = ("".join(shard.digest for shard in own.shards) for own in datasets)
    return Prepared(
        catalog.select(usable & ~held),
        catalog.select(held) if held.any() else None,
        catalog.select(~held).fingerprint,
        notes + _unlabelled_notes(tasks, datasets),
        [hashlib.sha256(text.encode()).hexdigest() for text in shards],
        splits,
        entries.identities[usable & ~held],
    )
