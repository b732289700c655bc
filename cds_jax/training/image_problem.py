"""From tasks with image data to a catalog, with the checks that can be made before training."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.scaling import Bounds, Scaling, action_range
from cds_jax.data.splits import held_out_episodes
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


def unjudged_notes(tasks: Sequence[Task], datasets: Sequence[ImageDataset]) -> list[str]:
    unjudged = ((d, [task.name for task in tasks if task.name not in d.tasks]) for d in datasets)
    return [
        f"{dataset.source}: no episode was judged for {', '.join(names)}, so all count as failures."
        for dataset, names in unjudged
        if names
    ]


def _fit_scaling(catalog: Catalog, config: ConfigDict, bounds: Bounds | None) -> Scaling:
    """From the sums in the shards' indexes, without reading a frame."""
    count, total, squares = np.sum([shard.state_sums for shard in catalog.shards], axis=0)
    mean, gain = np.zeros(len(count)), np.ones(len(count))
    if config.observation.normalize:
        mean = total / count
        spread = np.sqrt(np.maximum(squares / count - mean**2, 0))
        gain = np.divide(1, spread, out=np.zeros_like(mean), where=spread > 1e-6 * np.abs(mean))
    if any(column >= len(gain) for column in config.observation.ignore):
        raise CdsError(f"observation.ignore names a column beyond the states' {len(gain)}.")
    gain[list(config.observation.ignore)] = 0
    low, high = action_range(np.concatenate([s.action_range for s in catalog.shards]), bounds)
    return Scaling.from_lists(
        observation_mean=mean,
        observation_gain=gain,
        action_low=low,
        action_high=high,
        reward_gain=np.ones(len(catalog.names)),
        reward_shift=np.zeros(len(catalog.names)),
    )


def index_images(
    tasks: Sequence[Task],
    datasets: Sequence[ImageDataset],
    config: ConfigDict,
    scaling: Scaling | None,
    action_bounds: Bounds | None,
) -> tuple[Catalog, Catalog | None, Scaling]:
    """The episodes to train on, those held out from tasks without an environment, and scaling."""
    _check(tasks, datasets, config)
    catalog = Catalog.create([task.name for task in tasks], datasets)
    scaling = scaling or _fit_scaling(catalog, config, action_bounds)
    catalog = dataclasses.replace(catalog, scaling=scaling)
    held = np.zeros(len(catalog.episodes.source), bool)
    for index, task in enumerate(tasks):
        if task.env is None:
            held[catalog.episodes.source == index] = held_out_episodes(
                datasets[index].num_episodes, config.data.held_out, config.data.seed
            )
    return catalog.select(~held), catalog.select(held) if held.any() else None, scaling
