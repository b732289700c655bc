"""Chooses one part's columns, and checks their lengths, shapes and types before any is read."""

import numpy as np

from cds_jax.data.readers.log import Column, Columns, Log, images
from cds_jax.data.readers.names import CLOCKS, LABELS, OPTIONAL, VECTORS, Roles, or_ignore
from cds_jax.data.readers.options import Keys
from cds_jax.errors import CdsError

# For each of our names, the columns of one part that are joined to make it.
Selection = dict[str, dict[str, Column]]


def length(columns: Columns) -> int:
    return next(iter(columns.values())).shape[0]


def drop_unfit(roles: Roles, log: Log, keys: Keys, is_stacked: bool) -> None:
    """Drops the optional columns that were found by name alone and cannot be what it says."""
    actions = next(iter(roles["actions"]))
    for role in roles.keys() & set(OPTIONAL) - keys.keys():
        name, kinds = next(iter(roles[role])), "biuf" if role not in LABELS + CLOCKS else "iufUSTMm"
        fits = all(
            {name, actions} <= part.keys()
            and part[name].shape[:1] == part[actions].shape[:1]
            and part[name].width == 1
            and part[name].dtype.kind in kinds
            for part in log.parts.values()
        )
        if not fits or (role == "written" and not (is_stacked or "collector" in name)):
            del roles[role]


def _on_last_step(flag: Column, rows: int) -> Column:
    return flag.view((rows,), lambda value: (np.arange(rows) == rows - 1) & value)


def select(columns: Columns, roles: Roles) -> Selection:
    """The columns of one part, all of one length."""
    for name in (name for members in roles.values() for name in members):
        if name not in columns:
            raise CdsError(f"it has no {name!r}, which the first episode has.")
        if columns[name].problem and columns[name].dtype == object:
            raise CdsError(columns[name].problem)
    chosen = {role: {name: columns[name] for name in roles[role]} for role in roles}
    rows, observations = length(chosen["actions"]), chosen["observations"]
    has_spare = all(column.shape[:1] == (rows + 1,) for column in observations.values())
    if has_spare and "next_observations" not in roles:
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


def check_columns(chosen: Selection, first: Selection) -> None:
    """Refuses what cannot be learned from, or joined to the first part, by shape and type alone."""
    if chosen.keys() != first.keys():
        raise CdsError("it and the first episode differ in whether they end on an observation.")
    for role, members in chosen.items():
        for name, column in members.items():
            if column.dtype.kind not in "biuf" and role not in (*LABELS, *CLOCKS, "step"):
                default = f"{name!r} holds {column.dtype} values. Save it as numbers"
                raise CdsError(column.problem or f"{default}{or_ignore(role)}.")
            if column.dtype == np.uint8 and len(column.shape) > 2:
                raise CdsError(images(name).problem)
            most = max(column.shape[1:], default=1) if role == "actions" else 1
            if not column.width or (column.width > most and role not in VECTORS[:2]):
                raise CdsError(
                    f"{name!r} has shape {column.shape}, which does not fit the {role}. If "
                    f"episodes or environments are stacked in it, pass time_axis{or_ignore(role)}."
                )
            if column.width != first[role][name].width:
                raise CdsError(
                    f"{name!r} is {column.width} wide from row 0 on, but "
                    f"{first[role][name].width} wide in the first episode."
                )
    after, now = (sum(c.width for c in chosen.get(role, {}).values()) for role in VECTORS[:2])
    if after not in (0, now):
        raise CdsError(f"the observations are {now} wide but the next observations {after}.")
