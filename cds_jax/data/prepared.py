"""What preparing state data and preparing image data have in common."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config.settings import SEED, UNDER_ONE, setting
from cds_jax.data.alignment import align
from cds_jax.data.dataset import Dataset
from cds_jax.data.held_out import Entries, Split, choose_splits
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.stream import Stream
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Scaling
from cds_jax.data.task import AnyDataset, Source, Task, resolve
from cds_jax.errors import CdsError

POOL = "(pool)"  # What logs and reports call the data that belongs to no task.
MOST_TASKS = 256  # Every transition gets a reward and a terminal for each of them.


@dataclasses.dataclass(frozen=True)
class DataSettings:
    source: Literal["generated", "d4rl"] = setting("generated", "A built-in domain's data.")
    path: str | None = setting(None, "A D4RL file to read in place of the download.")
    seed: int = setting(0, "The seed of generation and splits, shared by all training seeds.", SEED)
    held_out: float = setting(
        0.05, "The share that is kept back from each task without an environment.", UNDER_ONE
    )
    drop_glitches: bool = setting(True, "Leaves out transitions with a lone value such as -9999.")

    @staticmethod
    def check(config: ConfigDict) -> None:
        if config.data.path and config.data.source != "d4rl":
            raise CdsError("data.path is read only with data.source=d4rl. Set that, or drop it.")


class Prepared(NamedTuple):
    """The data to train on and the data held out, in the user's units until they are scaled.

    Attributes:
        fingerprint: Of all that is trained on.
        digests: Of each task's data and of any pool, held-out episodes included.
        splits: What each task holds out.
        trained: The identities of what is trained on.
        rows: The rows of the joined datasets that are in each table.
    """

    training: Table | Stream
    held_out: Table | Stream | None
    fingerprint: str
    notes: list[str]
    digests: list[str]
    splits: Sequence[Split]
    trained: np.ndarray
    rows: Sequence[np.ndarray] = ()

    def scaled(self, scaling: Scaling) -> "Prepared":
        """Tables are rewritten in place. A catalog scales each batch as it reads it."""
        factors = scaling.observation_gain, scaling.reward_gain, scaling.reward_shift
        if not all(np.isfinite(x).all() for x in factors):
            raise CdsError(
                "Scaling the rewards or the observations overflows float32. Give values as tiny "
                "as 1e-38 in other units, and lower any huge reward.scale or reward.shift."
            )

        def scale(part: Any) -> Any:
            if isinstance(part, Table):
                return scaling.scale_in_place(part)
            return dataclasses.replace(part, scaling=scaling) if isinstance(part, Catalog) else part

        return self._replace(training=scale(self.training), held_out=scale(self.held_out))


def check_names(tasks: Sequence[Task]) -> None:
    if not isinstance(tasks, Sequence) or not tasks or not all(isinstance(t, Task) for t in tasks):
        raise CdsError("`tasks` must be a list of one or more cds_jax.Task.")
    if len(tasks) > MOST_TASKS:
        raise CdsError(
            f"There are {len(tasks):,} tasks, and a run takes at most {MOST_TASKS}. Train them in "
            "groups, or make them one task whose observation says what to do."
        )
    for name, count in collections.Counter([POOL, *(task.name for task in tasks)]).items():
        if count > 1:
            raise CdsError(f"The task name {name!r} is taken. Give each task its own.")


def load_sources(tasks: Sequence[Task], pool: Source | None) -> list[AnyDataset]:
    """Each task's data and then any pool's: all of them images, or states with aligned columns."""
    datasets = [resolve(task.data) for task in tasks] + ([] if pool is None else [resolve(pool)])
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    images = [dataset for dataset in datasets if not isinstance(dataset, Dataset)]
    if states and images:
        raise CdsError(
            f"{images[0].source} has images in shards and {states[0].source} has none. Tasks that "
            "share data need the same observations."
        )
    owners = owners_of(tasks, datasets)
    for owner, dataset in zip(owners, datasets, strict=True):
        if not len(dataset):
            raise CdsError(f"The data of {owner} has no rows. Give it some, or leave it out.")
    return list(align(owners, states) if states else images)


def owners_of(tasks: Sequence[Task], datasets: Sequence[AnyDataset]) -> list[str]:
    """Whose each dataset is, for messages."""
    return [*(f"task {task.name!r}" for task in tasks), "the pool"][: len(datasets)]


def held_out_shares(tasks: Sequence[Task], config: ConfigDict) -> list[float]:
    """Only tasks without an environment keep data back."""
    return [config.data.held_out if task.env is None else 0.0 for task in tasks]


class Partition(NamedTuple):
    """`held` masks the entries that `splits` keep back, and `usable` those that are fit for use."""

    splits: Sequence[Split]
    held: np.ndarray
    usable: np.ndarray
    notes: list[str]


def partition(
    tasks: Sequence[Task],
    entries: Entries,
    sound: np.ndarray,
    successes: Callable[[], Iterable[np.ndarray]],
    config: ConfigDict,
    splits: Sequence[Split] | None,
    trained: np.ndarray | None = None,
) -> Partition:
    """Holds data out, by a resumed run's `splits` or anew, and leaves out the copies of that data.

    `sound` masks the entries without glitches. `choose_splits` explains the other arguments.
    """
    notes = []
    if splits is None:
        shares = held_out_shares(tasks, config)
        splits = choose_splits(entries, shares, config.data.seed, successes, trained)
        notes += [
            f"Task {task.name!r} holds nothing out, since the run to start from may have trained "
            "on all of its data."
            for task, share, split in zip(tasks, shares, splits, strict=True)
            if share and trained is not None and not any(split)
        ]
    held = entries.mask(splits)
    copies = entries.copies(held)
    notes += [f"Left out {copies.sum():,} copies of held-out data."] * int(copies.any())
    usable = sound & ~copies
    if len(empty := np.setdiff1d(np.arange(len(tasks)), entries.sources[usable & ~held])):
        raise CdsError(
            f"Nothing of task {tasks[empty[0]].name!r} is left to train on: it all holds glitches "
            "or is another task's held-out data. Set data.drop_glitches=false or data.held_out=0."
        )
    return Partition(splits, held, usable, notes)
