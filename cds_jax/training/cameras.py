"""Gives the scaled tables of a run the frames of their cameras."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import settled
from cds_jax.config.settings import read
from cds_jax.data.cameras import join_cameras, shapes_of
from cds_jax.data.dataset import Dataset
from cds_jax.data.frame_table import FrameTable
from cds_jax.data.images.stream import Stream
from cds_jax.data.prepared import Prepared
from cds_jax.data.sampler import Table
from cds_jax.data.spaces import Spaces
from cds_jax.errors import CdsError
from cds_jax.learners import LEARNERS
from cds_jax.learners.encoders import Encoder, EncoderSettings, FrozenEncoder

OUTLINED_FEATURES = 16


class Seen(NamedTuple):
    """The data as the learner sees it.

    Attributes:
        outline: The data to choose settings from. Its small regressions would be slow on all the
            features and fit their noise, so it has the state and only the main ones.
    """

    training: Table | Stream
    held_out: Table | Stream | None
    outline: Table | Stream
    encoder: Encoder | None = None


def _narrowed(table: Table, width: int) -> Table:
    """Its first observation columns, or a constant one if there are none."""
    before, after = (
        x[:, :width] if x.shape[1] else np.zeros((len(x), 1), np.float32)
        for x in (table.observations, table.next_observations)
    )
    return table._replace(observations=before, next_observations=after)


def encode_cameras(
    data: Prepared, datasets: Sequence[Dataset], config: ConfigDict, encoder: Encoder | None
) -> Seen:
    """Frozen features join the table in memory, and pixels stream from their cache.

    A resumed run brings its `encoder`. Data without cameras stays as it is.
    """
    if not (datasets and datasets[0].cameras):
        return Seen(data.training, data.held_out, data.training)
    joined, table = join_cameras(datasets), cast(Table, data.training)
    cameras, frames = joined["cameras"], [joined["frames"][rows] for rows in data.rows]
    if encoder is None:
        settings, shapes = read(EncoderSettings, config.encoder), shapes_of(cameras)
        if settings.kind == "frozen" and not LEARNERS[config.learner].takes_images:
            encoder = FrozenEncoder.fit(settings, shapes, cameras, frames[0])
        else:
            encoder = Encoder(shapes, settings.size)
    seeing = encoder.watch(cameras, np.concatenate(frames)), encoder.sizes(*table.sizes[:2])
    kept = data.held_out
    held_out = FrameTable(kept, frames[1], *seeing) if isinstance(kept, Table) else None
    training, width = FrameTable(table, frames[0], *seeing), table.sizes[0] + OUTLINED_FEATURES
    if training.sizes[2]:
        return Seen(training, held_out, _narrowed(table, width), encoder)
    features, table = training.sizes[0] - table.sizes[0], training.in_memory()
    spaces = dataclasses.replace(table.spaces or Spaces(), features=features)
    return Seen(table._replace(spaces=spaces), held_out, _narrowed(table, width), encoder)


def as_chances(table: Table, config: ConfigDict) -> tuple[np.ndarray, np.ndarray]:
    """Each task's origin and gain of rewards that keep its values from 0 to 1, as QT-Opt's are."""
    lowest = np.minimum(table.rewards.min(axis=0), 0)
    if (table.terminals.any(axis=0) & (lowest < 0)).any():
        raise CdsError(
            f"{config.learner} cannot weigh negative rewards against the end of an episode. Give "
            "rewards of 0 or more, or choose another learner."
        )
    rewards, horizon = table.rewards - lowest, 1 / max(1 - settled(config).discount, 1e-3)
    largest = np.where(table.terminals, rewards, rewards * horizon).max(axis=0)
    return lowest, 1 / np.where(largest > 0, largest, 1)
