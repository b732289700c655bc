"""Matches the columns of several datasets by name, so that they can stand in one table."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from cds_jax.data.cameras import check_same_cameras
from cds_jax.data.dataset import Dataset
from cds_jax.data.kinds import reordered, share_kinds
from cds_jax.errors import CdsError, listing

VECTORS = {"observations": ("observations", "next_observations"), "actions": ("actions",)}


def column_names(datasets: Sequence[Dataset]) -> dict[str, Any]:
    """Each field that names columns, from the first dataset that has it."""
    fields = "observation_layout", "observation_names", "action_names"
    return {x: next(filter(None, (getattr(data, x) for data in datasets)), ()) for x in fields}


def _order(ours: Sequence[str], theirs: Sequence[str]) -> list[int] | None:
    """Where each of `theirs` stands in `ours`, or None if they are not the same names."""
    ours, theirs = ([name.casefold() for name in names] for names in (ours, theirs))
    if ours == theirs:
        return list(range(len(ours)))
    if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        return None
    return [ours.index(name) for name in theirs]


def _match(field: str, owner: str, dataset: Dataset, model_owner: str, model: Dataset) -> Dataset:
    """`dataset` with the columns of `field` in the order of `model`, if both name them."""
    pairs = zip(dataset.namings(field), model.namings(field), strict=True)
    ours, theirs = next(filter(all, pairs), ((), ()))
    order = _order(ours, theirs)
    if order is None:
        contrast = f"{listing(ours)}, but those of {model_owner} are {listing(theirs)}"
        are_keys = field == "observations" and ours != dataset.observation_names
        have_moved = any(a != b and a in theirs for a, b in zip(ours, theirs, strict=False))
        if are_keys or have_moved or len(ours) != len(theirs):
            raise CdsError(
                f"The {field} of {owner} are {contrast}. Data that is used together needs the "
                f"same {field}: rename the columns, or choose them with `keys`."
            )
        note = f"Its {field} are {contrast}. They were matched by position."
        return dataclasses.replace(dataset, notes=(*dataset.notes, note))
    if order == sorted(order):
        return dataset
    changes = {name: getattr(dataset, name)[:, order] for name in VECTORS[field]}
    names = ["action_names"] if field == "actions" else ["observation_names", "observation_layout"]
    changes |= {name: getattr(model, name) for name in names} | reordered(dataset, field, order)
    note = f"Its {field} were put in the order of those of {model_owner}: {listing(theirs)}."
    return dataclasses.replace(dataset, **changes, notes=(*dataset.notes, note))


def align_columns(owners: Sequence[str], datasets: Sequence[Dataset]) -> list[Dataset]:
    """Puts named columns in the order of the first dataset that names them.

    Args:
        owners: Whose each dataset is, for messages.
        datasets: Those whose columns have no names are taken as they stand.

    Raises:
        CdsError: If the datasets differ in cameras, in width, or in the names of their columns.
    """
    check_same_cameras(owners, datasets)
    aligned = list(datasets)
    for field in VECTORS:
        named = [i for i, dataset in enumerate(aligned) if any(dataset.namings(field))]
        for i in named[1:]:
            aligned[i] = _match(field, owners[i], aligned[i], owners[named[0]], aligned[named[0]])
        widths = [getattr(dataset, field).shape[1] for dataset in aligned]
        for owner, width in zip(owners, widths, strict=True):
            if width != widths[0]:
                raise CdsError(
                    f"The {field} of {owner} are {width} wide, but those of {owners[0]} are "
                    f"{widths[0]} wide. Data that is used together needs the same {field}."
                )
    return aligned


def align(owners: Sequence[str], datasets: Sequence[Dataset]) -> list[Dataset]:
    """`align_columns`, after which all datasets also have the same choices, labels and angles."""
    return share_kinds(owners, align_columns(owners, datasets))
