"""The shards of `write_images`, as a log with one camera."""

import functools
import pathlib

import numpy as np

from cds_jax.data.cameras import Clip, as_rgb
from cds_jax.data.images.dataset import load_images
from cds_jax.data.images.shards import Shard
from cds_jax.data.readers.log import Column, Log
from cds_jax.errors import CdsError


def _frames(shard: Shard, records: range) -> np.ndarray:
    return as_rgb(shard.read(records)[0], 3)


def _episode(shard: Shard, index: int, records: range, tasks: list[str]) -> dict[str, Column]:
    states, actions = np.hsplit(shard.read(records)[1].copy(), [shard.sizes[0]])
    is_last = np.arange(1, len(records)) == len(records) - 1
    arrays = {"actions": actions[:-1], "terminals": is_last & shard.terminated[index]}
    arrays |= {"observations/state": states} if states.size else {}
    for task in tasks:
        won = task in shard.successes and shard.successes[task][index]
        arrays[f"successes/{task}"] = (is_last & won).astype(np.float32)
    read, identity = functools.partial(_frames, shard, records), f"{shard.digest} {index}"
    image = Column.of_clips(shard.sizes[2], [Clip(len(records), read, lambda: identity)])
    return {"observations/image": image} | {name: Column.of(x) for name, x in arrays.items()}


def read_shards(path: pathlib.Path) -> Log:
    """A record holds a frame's state beside its image, so this passes over all of them once."""
    data, parts = load_images(path), {}
    if (channels := data.sizes[2][-1]) not in (1, 3):
        raise CdsError(f"its images have {channels} channels, and a camera has 1 or 3.")
    tasks = data.tasks
    for shard in data.shards:
        for index, records in enumerate(shard.episode_records):
            parts[f"episode {index} of {shard.path.name}"] = _episode(shard, index, records, tasks)
    return Log(parts)
