"""A folder of shards, and how users fill one."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from cds_jax.data.cameras import Camera
from cds_jax.data.dataset import Layout, Sizes
from cds_jax.data.images.episode import ImageEpisode
from cds_jax.data.images.shards import SUFFIX, Shard, describe_sizes, open_shards, write_shard
from cds_jax.errors import CdsError
from cds_jax.storage.buckets import BucketPath
from cds_jax.storage.lease import Lease, holding
from cds_jax.storage.paths import AnyPath, PathLike, as_path


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ImageDataset:
    """Stored image episodes. Make one with `write_images` or `load_images`."""

    shards: tuple[Shard, ...]
    source: str

    def __post_init__(self) -> None:
        for shard in self.shards:
            if shard.sizes != self.sizes:
                raise CdsError(
                    f"{shard.path} has {describe_sizes(shard.sizes)}, but {self.shards[0].path} "
                    f"has {describe_sizes(self.sizes)}."
                )

    def __len__(self) -> int:
        return int(sum(shard.lengths.sum() for shard in self.shards))

    def __repr__(self) -> str:
        sizes = f"{len(self):,} transitions, {self.num_episodes:,} episodes"
        return f"ImageDataset({sizes}, {self.source})"

    @property
    def sizes(self) -> Sizes:
        return self.shards[0].sizes

    @property
    def observation_layout(self) -> Layout:
        return (("state", self.sizes[:1]),) if self.sizes[0] else ()

    @property
    def cameras(self) -> dict[str, Camera]:
        """For its key and its shape. The frames are read from the shards."""
        return {"image": Camera(self.sizes[2])}

    @property
    def num_episodes(self) -> int:
        return sum(len(shard.lengths) for shard in self.shards)

    @property
    def tasks(self) -> list[str]:
        """Those that some episode was judged for."""
        return list(dict.fromkeys(task for shard in self.shards for task in shard.successes))

    def successes(self, task: str) -> np.ndarray:
        """Whether each episode is a success for `task`."""
        return np.concatenate(
            [s.successes.get(task, np.zeros(len(s.lengths), bool)) for s in self.shards]
        )

    def episodes(self) -> Iterator[ImageEpisode]:
        """Reads them back, one at a time."""
        for shard in self.shards:
            for i, records in enumerate(shard.episode_records):
                images, vectors = shard.read(records)
                states, actions = np.hsplit(vectors, [self.sizes[0]])
                successes = {task: bool(flags[i]) for task, flags in shard.successes.items()}
                yield ImageEpisode(
                    images, actions[:-1], successes, states, bool(shard.terminated[i])
                )


def _shards_at(path: AnyPath) -> list[AnyPath]:
    """A file that is still being written has a name that starts with a dot."""
    if path.suffix == SUFFIX:
        return [path]
    return sorted(path.glob(f"[!.]*{SUFFIX}"), key=lambda shard: shard.name)


def shard_paths(folder: PathLike) -> list[AnyPath]:
    """Empty if `folder` is something for the readers of other formats."""
    try:
        path = as_path(folder)
    except CdsError:
        return []
    paths = _shards_at(path)
    if not paths and isinstance(path, BucketPath):
        raise CdsError(
            f"There are no {SUFFIX} files at {path}. Only image shards are read from a bucket: "
            "download other data, and pass its path."
        )
    return paths


def load_images(folder: PathLike) -> ImageDataset:
    """Opens the shards in a folder, or one shard, and reads only their indexes."""
    paths = _shards_at(as_path(folder))
    if not paths or not paths[0].exists():
        raise CdsError(f"There are no {SUFFIX} files at {folder}. write_images makes them.")
    return ImageDataset(open_shards(paths), str(folder))


def write_images(
    folder: PathLike,
    episodes: Iterable[ImageEpisode],
    *,
    codec: str = "zstd",
    episodes_per_shard: int = 250,
    append: bool = False,
) -> ImageDataset:
    """Stores one task's episodes, holding one at a time in memory.

    Args:
        folder: Receives the shards. It may be `gs://BUCKET/FOLDER`.
        episodes: A list or a generator. If one fails, all those before it are kept.
        codec: "zstd" loses nothing. "jpeg" is far smaller for photographs.
        episodes_per_shard: Each host of a pod needs at least one shard of every task.
        append: Whether to add to a folder that has shards already.
    """
    path = as_path(folder)
    if episodes_per_shard < 1:
        raise CdsError(f"episodes_per_shard must be 1 or more, but it is {episodes_per_shard}.")
    errors: list[Exception] = []
    with holding(path / ".lock") as lease:
        earlier = _shards_at(path)
        if earlier and not append:
            raise CdsError(f"{folder} has episodes already. Pass append=True to add to them.")
        checked = _until_error(
            _of_one_format(episodes, Shard.open(earlier[0]).sizes if earlier else None), errors
        )
        names = (path / f"{number:05d}{SUFFIX}" for number in itertools.count(len(earlier)))
        free = (name for name in names if not name.exists())
        for head in checked:
            part = itertools.chain([head], itertools.islice(checked, episodes_per_shard - 1))
            write_shard(next(free), _confirmed(part, lease), codec)
    if errors:
        raise errors[0]
    if not _shards_at(path):
        raise CdsError(f"There were no episodes to write to {folder}.")
    return load_images(folder)


def _confirmed(episodes: Iterator[ImageEpisode], lease: Lease) -> Iterator[ImageEpisode]:
    """A writer that has lost its lease must not replace its successor's shard."""
    yield from episodes
    lease.confirm()


def _until_error(
    episodes: Iterator[ImageEpisode], errors: list[Exception]
) -> Iterator[ImageEpisode]:
    """Puts an error aside, so that the shard in hand can be finished first."""
    try:
        yield from episodes
    except Exception as error:
        errors.append(error)


def _of_one_format(
    episodes: Iterable[ImageEpisode], wanted: Sizes | None
) -> Iterator[ImageEpisode]:
    for number, episode in enumerate(episodes):
        if not isinstance(episode, ImageEpisode):
            raise CdsError(f"Episode {number} is a {type(episode).__name__}, no ImageEpisode.")
        images, states, actions = episode.arrays(f"Episode {number}")
        sizes = states.shape[1], actions.shape[1], images.shape[1:]
        wanted = wanted or sizes
        if sizes != wanted:
            raise CdsError(
                f"Episode {number} has {describe_sizes(sizes)}, but those before it have "
                f"{describe_sizes(wanted)}."
            )
        yield episode
