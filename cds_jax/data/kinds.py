"""Which columns are choices or angles: as the caller says, and as several datasets agree."""

import dataclasses
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cds_jax.errors import CdsError, listing, unknown

if TYPE_CHECKING:
    from cds_jax.data.dataset import Dataset

KIND_FIELDS = (
    *("discrete_actions", "integer_actions", "action_labels"),
    *("action_angles", "observation_angles"),
)
_ANGLES = {"actions": "action_angles", "observations": "observation_angles"}
_STEMS = {"actions": "actions?|acts?", "observations": "observations?|obs|states?"}

# A column by its name or its number.
Reference = str | int


def _named(dataset: "Dataset", field: str, name: str) -> list[int]:
    """The columns of `field` that have this name, or that belong to a vector that has it."""
    pattern = re.compile(rf"{re.escape(name)}(\[\d+\])?", re.IGNORECASE)
    for names in (dataset.headers.get(field, ()), *dataset.namings(field)):
        if found := [index for index, own in enumerate(names) if pattern.fullmatch(own)]:
            return found
    width = getattr(dataset, field).shape[1]
    if match := re.fullmatch(rf"(?:{_STEMS[field]})(?:[.\[ ](\d+)\]?)?", name, re.IGNORECASE):
        return [index for index in range(width) if not match[1] or index == int(match[1])]
    return []


def resolve_columns(
    dataset: "Dataset", reference: Reference, fields: Sequence[str], argument: str
) -> list[tuple[str, int]]:
    found = [(field, i) for field in fields for i in _named(dataset, field, str(reference))]
    if str(reference).isdecimal() and not (found and isinstance(reference, str)):
        if int(reference) >= dataset.sizes[1]:
            raise CdsError(
                f"{argument} names action {reference}, but the actions are {dataset.sizes[1]} "
                "wide. Columns count from 0."
            )
        return [("actions", int(reference))]
    if not found:
        choices = [
            name
            for field in fields
            for name in dataset.headers.get(field)
            or [f"{field[:-1]}.{i}" for i in range(getattr(dataset, field).shape[1])]
        ]
        raise unknown(f"column in {argument}", reference, choices[:200])
    return found


def declare(
    dataset: "Dataset", discrete: Sequence[Reference], angles: Mapping[Reference, float]
) -> "Dataset":
    """Adds what the caller of `load_dataset` says. The arrays stay as they are."""
    if not (len(discrete) or angles):
        return dataset
    named = {
        i for name in discrete for _, i in resolve_columns(dataset, name, ["actions"], "discrete")
    }
    periods = {field: dict(getattr(dataset, name)) for field, name in _ANGLES.items()}
    for reference, period in angles.items():
        if not (isinstance(period, numbers.Real) and 0 < period < math.inf):
            raise CdsError(
                f"angles gives {reference!r} a period of {period!r}. Give a full turn in the "
                "column's units, such as 360 or 6.283185."
            )
        for field, index in resolve_columns(dataset, reference, list(_ANGLES), "angles"):
            periods[field][index] = float(period)
    choices = {*named, *dataset.discrete_actions}
    if both := periods["actions"].keys() & choices:
        name = dataset.column_name("actions", min(both))
        raise CdsError(f"{name} cannot be both a choice and an angle. Leave it out of angles.")
    return dataclasses.replace(
        dataset,
        discrete_actions=tuple(sorted(choices)),
        action_angles=periods["actions"],
        observation_angles=periods["observations"],
    )


def reordered(dataset: "Dataset", field: str, order: Sequence[int]) -> dict[str, Any]:
    """The fields that go by column number, once the columns of `field` are taken in `order`."""

    def moved(by_column: Mapping[int, Any]) -> dict[int, Any]:
        return {new: by_column[old] for new, old in enumerate(order) if old in by_column}

    changes: dict[str, Any] = {_ANGLES[field]: moved(getattr(dataset, _ANGLES[field]))}
    if field == "actions":
        for name in ("discrete_actions", "integer_actions"):
            changes[name] = tuple(moved(dict.fromkeys(getattr(dataset, name))))
        changes["action_labels"] = moved(dataset.action_labels)
    if headers := dataset.headers.get(field):
        changes["headers"] = {**dataset.headers, field: tuple(headers[old] for old in order)}
    return changes


def _common_periods(
    owners: Sequence[str], datasets: Sequence["Dataset"], field: str
) -> dict[int, float]:
    periods: dict[int, float] = {}
    for owner, dataset in zip(owners, datasets, strict=True):
        for index, period in getattr(dataset, _ANGLES[field]).items():
            if not math.isclose(periods.setdefault(index, period), period, rel_tol=1e-3):
                raise CdsError(
                    f"{dataset.column_name(field, index)} has a period of {period:g} in {owner}, "
                    f"but of {periods[index]:g} in the data before it. Convert one to the other's "
                    "units."
                )
    return periods


def _common_labels(
    owners: Sequence[str], datasets: Sequence["Dataset"]
) -> Iterator[tuple[int, tuple[str, ...]]]:
    for index in sorted({index for dataset in datasets for index in dataset.action_labels}):
        labels = sorted({x for dataset in datasets for x in dataset.action_labels.get(index, ())})
        for owner, dataset in zip(owners, datasets, strict=True):
            if len(dataset.actions) and index not in dataset.action_labels:
                raise CdsError(
                    f"{dataset.column_name('actions', index)} holds numbers in {owner}, but "
                    f"elsewhere the labels {listing(labels, 5)}. Write it in one way throughout."
                )
        yield index, tuple(labels)


def _common_integers(datasets: Sequence["Dataset"]) -> Iterator[int]:
    """The columns that some log stores as integers, unless another has fractions in them."""
    for index in sorted({index for dataset in datasets for index in dataset.integer_actions}):
        if not any((dataset.actions[:, index] % 1).any() for dataset in datasets):
            yield index


def _with_labels(dataset: "Dataset", labels: Mapping[int, tuple[str, ...]]) -> np.ndarray:
    changed = {i: own for i, own in dataset.action_labels.items() if own != labels[i]}
    actions = dataset.actions.copy() if changed else dataset.actions
    for index, own in changed.items():
        places = np.array([labels[index].index(label) for label in own])
        actions[:, index] = places[actions[:, index].astype(int)]
    return actions


def share_kinds(owners: Sequence[str], datasets: Sequence["Dataset"]) -> list["Dataset"]:
    """Gives datasets with the same columns the same choices, labels and angles.

    Each labelled column gets the sorted labels of all the datasets, and its indices follow them.
    """
    if not any(getattr(dataset, name) for dataset in datasets for name in KIND_FIELDS):
        return list(datasets)
    kinds: dict[str, Any] = {n: _common_periods(owners, datasets, f) for f, n in _ANGLES.items()}
    kinds["action_labels"] = labels = dict(_common_labels(owners, datasets))
    kinds["discrete_actions"] = tuple(sorted({i for x in datasets for i in x.discrete_actions}))
    kinds["integer_actions"] = tuple(_common_integers(datasets))
    return [dataclasses.replace(x, actions=_with_labels(x, labels), **kinds) for x in datasets]
