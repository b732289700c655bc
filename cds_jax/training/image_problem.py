"""From tasks with image data to a catalog, with the checks that can be made before training."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.shards import Shard
from cds_jax.data.prepared import Prepared, owners_of, shares_nothing
from cds_jax.data.scaling import Bounds, Scaling, action_range, widest
from cds_jax.data.splits import copies_of_held_out, held_out_episodes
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


def _unjudged_notes(tasks: Sequence[Task], datasets: Sequence[ImageDataset]) -> list[str]:
    unjudged = ((d, [task.name for task in tasks if task.name not in d.tasks]) for d in datasets)
    return [
        f"{dataset.source}: no episode was judged for {', '.join(names)}, so all count as failures."
        for dataset, names in unjudged
        if names
    ]


def _fit_scaling(
    shards: Sequence[Shard], config: ConfigDict, bounds: Sequence[Bounds | None]
) -> Scaling:
    """From the sums in the shards' indexes, without reading a frame. `bounds` are by task."""
    count, total, squares = np.sum([shard.state_sums for shard in shards], axis=0)
    mean, gain = np.zeros(len(count)), np.ones(len(count))
    if config.observation.normalize:
        mean = total / count
        spread = np.sqrt(np.maximum(squares / count - mean**2, 0))
        gain = np.divide(1, spread, out=np.zeros_like(mean), where=spread > 1e-6 * np.abs(mean))
    if any(column >= len(gain) for column in config.observation.ignore):
        raise CdsError(f"observation.ignore names a column beyond the states' {len(gain)}.")
    gain[list(config.observation.ignore)] = 0
    extremes, allowed = np.concatenate([s.action_range for s in shards]), widest(bounds)
    low, high = action_range(extremes, allowed)
    if allowed is not None:  # A switch has two positions, even if the log shows only one.
        is_stuck = np.isin(np.arange(len(low)), config.qtopt.binary_actions) & (low == high)
        low, high = np.where(is_stuck & np.isfinite(allowed).all(axis=0), allowed, (low, high))
    return Scaling.from_lists(
        observation_mean=mean,
        observation_gain=gain,
        action_low=low,
        action_high=high,
        reward_gain=np.ones(len(bounds)),
        reward_shift=np.zeros(len(bounds)),
    )


def index_images(
    tasks: Sequence[Task],
    datasets: Sequence[ImageDataset],
    config: ConfigDict,
    scaling: Scaling | None,
    action_bounds: Sequence[Bounds | None],
) -> Prepared:
    """The episodes to train on, and those held out from tasks without an environment."""
    _check(tasks, datasets, config)
    catalog = Catalog.create([task.name for task in tasks], datasets)
    if scaling is None and shares_nothing(config, datasets):
        pairs = zip(datasets, action_bounds, strict=False)
        scaling = Scaling.side_by_side([_fit_scaling(d.shards, config, [b]) for d, b in pairs])
    scaling = scaling or _fit_scaling(catalog.shards, config, action_bounds)
    catalog, sources = dataclasses.replace(catalog, scaling=scaling), catalog.episodes.source
    held = np.zeros(len(sources), bool)
    for index, task in enumerate(tasks):
        if task.env is None:
            held[sources == index] = held_out_episodes(
                datasets[index].num_episodes, config.data.held_out, config.data.seed
            )
    copies, notes = copies_of_held_out(catalog.identities, sources, held), []
    if len(empty := np.setdiff1d(np.arange(len(tasks)), sources[~held & ~copies])):
        raise CdsError(
            f"All episodes of {owners_of(tasks, datasets)[empty[0]]} are another task's held-out "
            "episodes. Set data.held_out=0."
        )
    if copies.any():
        notes.append(f"Left out {copies.sum():,} copies of held-out episodes.")
    return Prepared(
        catalog.select(~held & ~copies),
        catalog.select(held) if held.any() else None,
        scaling,
        catalog.select(~held).fingerprint,
        notes + _unjudged_notes(tasks, datasets),
    )
