"""What preparing state data and preparing image data have in common."""

from collections.abc import Sequence
from typing import NamedTuple

from ml_collections import ConfigDict

from cds_jax.data.images.catalog import Catalog
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Scaling
from cds_jax.data.task import AnyDataset, Task


class Prepared(NamedTuple):
    """The data to train on and the data held out, both in the units of `scaling`."""

    training: Table | Catalog
    held_out: Table | Catalog | None
    scaling: Scaling
    fingerprint: str
    notes: list[str]


def owners_of(tasks: Sequence[Task], datasets: Sequence[AnyDataset]) -> list[str]:
    """Whose each dataset is, for messages."""
    return [*(f"task {task.name!r}" for task in tasks), "the pool"][: len(datasets)]


def shares_nothing(config: ConfigDict, datasets: Sequence[AnyDataset]) -> bool:
    """Whether there are several datasets and no task reads another's, so each has its own units.

    ACL pre-trains one encoder on all of them.
    """
    return config.sharing.rule == "none" and not config.acl.enabled and len(datasets) > 1
