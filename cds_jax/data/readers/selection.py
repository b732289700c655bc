"""Chooses one part's columns, and checks their lengths, shapes and types before any is read."""

from collections.abc import Mapping

import numpy as np

from cds_jax.data.readers.log import Column, Columns, Log, images
from cds_jax.data.readers.names import LABELS, VECTORS, Members, or_ignore
from cds_jax.errors import CdsError

NUMERIC_KINDS = "biuf"

# For each of our names, the columns of one part that are joined to make it.
Selection = dict[str, dict[str, Column]]


def length(columns: Columns) -> int:
    return next(iter(columns.values())).shape[0]


def usable_column(columns: Columns, name: str) -> Column:
    if name not in columns:
        raise CdsError(f"it has no {name!r}, which the first episode has.")
    if columns[name].problem and columns[name].dtype == object:
        raise CdsError(columns[name].problem)
    return columns[name]


def per_step(columns: Columns, log: Log) -> dict[str, Column]:
    """Leaves out single values, except an episode's flags, which belong to its last step."""
    return {
        name: column
        for name, column in columns.items()
        if column.shape or (log.is_episodic and column.dtype == bool)
    }


def _on_last_step(flag: Column, rows: int) -> Column:
    return Column((rows,), flag.dtype, lambda: (np.arange(rows) == rows - 1) & flag.read())


def select(columns: Columns, roles: Mapping[str, Members]) -> Selection:
    """The columns of one part, all of one length."""
    chosen = {role: {name: usable_column(columns, name) for name in roles[role]} for role in roles}
    rows = length(chosen["actions"])
    observations = chosen["observations"]
    if "next_observations" not in roles and all(
        column.shape[:1] == (rows + 1,) for column in observations.values()
    ):
        for role, span in (("observations", slice(-1)), ("next_observations", slice(1, None))):
            chosen[role] = {name: column.rows(span) for name, column in observations.items()}
    for role, members in chosen.items():
        for name, column in members.items():
            if not column.shape:
                members[name] = _on_last_step(column, rows)
            elif column.shape[0] != rows:
                raise CdsError(
                    f"{name!r} has {column.shape[0]:,} rows but {next(iter(roles['actions']))!r} "
                    f"has {rows:,}, so row {min(rows, column.shape[0])} is incomplete. "
                    f"Give it one row for each step{or_ignore(role)}."
                )
    return chosen


def check_kinds(chosen: Selection) -> None:
    """Refuses what cannot be learned from, by shape and type alone."""
    for role, members in chosen.items():
        for name, column in members.items():
            if column.dtype.kind not in NUMERIC_KINDS and role not in LABELS:
                default = f"{name!r} holds {column.dtype} values. Save it as numbers"
                raise CdsError(column.problem or f"{default}{or_ignore(role)}.")
            if column.width == 0 or (role not in VECTORS and column.width != 1):
                raise CdsError(
                    f"{name!r} has shape {column.shape}, which does not fit the {role}. Give it "
                    f"one value for each step{or_ignore(role)}."
                )
            if column.dtype == np.uint8 and len(column.shape) > 2:
                raise CdsError(images(name).problem)
    actions = chosen["actions"]
    for name, column in actions.items():
        if column.width > max(column.shape[1:], default=1):
            raise CdsError(
                f"{name!r} has shape {column.shape}, as if episodes or environments were stacked. "
                "Put one episode after another, with one row for each step."
            )


def check_shapes(chosen: Selection, first: Selection) -> None:
    if chosen.keys() != first.keys():
        raise CdsError("it and the first episode differ in whether they end on an observation.")
    for role, members in chosen.items():
        for name, column in members.items():
            if column.width != first[role][name].width:
                raise CdsError(
                    f"{name!r} is {column.width} wide from row 0 on, but "
                    f"{first[role][name].width} wide in the first episode."
                )
    if "next_observations" in chosen:
        now, after = (
            sum(column.width for column in chosen[role].values())
            for role in ("observations", "next_observations")
        )
        if now != after:
            raise CdsError(f"the observations are {now} wide but the next observations {after}.")
