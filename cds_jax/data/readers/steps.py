"""Reads the columns that a dataset needs into one checked array each."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from cds_jax.data.dataset import Layout
from cds_jax.data.episodes import blocks
from cds_jax.data.readers.log import (
    Column,
    Columns,
    Log,
    Options,
    images,
    listing,
    locate,
    naming,
    reading,
)
from cds_jax.data.readers.names import VECTORS, Members, assign_roles
from cds_jax.errors import CdsError, unknown

FLAGS = ("terminals", "timeouts", "dones", "ends", "starts", "masks", "valids")
NUMERIC_KINDS = "biuf"

# For each of our names, the columns of one part that are joined to make it.
Selection = dict[str, dict[str, Column]]


@dataclasses.dataclass
class Steps:
    """Every logged step, in arrays that belong to the reader and that it may overwrite.

    Attributes:
        arrays: By our names. Vectors are float32 [steps, size]; the others are [steps].
        infos: The further columns that the user asked for.
        part_ends: True on the last step of each episode, if the format stores episodes apart.
        names: The file's name for each of `arrays`.
        offered: The names of all the file's columns.
        locate: Says where a row stands in the file.
        layout: How dict observations were flattened.
        notes: What has been repaired or assumed so far.
    """

    arrays: dict[str, np.ndarray]
    infos: dict[str, np.ndarray]
    part_ends: np.ndarray | None
    names: dict[str, str]
    offered: list[str]
    locate: Callable[[int], str]
    layout: Layout
    notes: list[str]

    def __len__(self) -> int:
        return len(self.arrays["actions"])

    def flag(self, role: str) -> np.ndarray:
        """A column of flags, all false if the log has none."""
        return self.arrays.get(role, np.zeros(len(self), bool))


def _length(columns: Columns) -> int:
    return next(iter(columns.values())).shape[0]


def _or_ignore(role: str) -> str:
    is_needed = role in ("observations", "actions")
    return "" if is_needed else f", or ignore the column with keys={{{role!r}: None}}"


def _column(columns: Columns, name: str) -> Column:
    if name not in columns:
        raise CdsError(f"it has no {name!r}, which the first episode has.")
    if columns[name].problem and columns[name].dtype == object:
        raise CdsError(columns[name].problem)
    return columns[name]


def _per_step(columns: Columns, log: Log) -> dict[str, Column]:
    """Leaves out single values, except an episode's flags, which belong to its last step."""
    return {
        name: column
        for name, column in columns.items()
        if column.shape or (log.is_episodic and column.dtype == bool)
    }


def _on_last_step(flag: Column, rows: int) -> Column:
    return Column((rows,), flag.dtype, lambda: (np.arange(rows) == rows - 1) & flag.read())


def _select(columns: Columns, roles: Mapping[str, Members]) -> Selection:
    """The columns of one part, all of one length."""
    chosen = {role: {name: _column(columns, name) for name in roles[role]} for role in roles}
    rows = _length(chosen["actions"])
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
                    f"Give it one row for each step{_or_ignore(role)}."
                )
    return chosen


def _check_kinds(chosen: Selection, options: Options) -> None:
    """Refuses what cannot be learned from, by shape and type alone."""
    for role, members in chosen.items():
        for name, column in members.items():
            if column.dtype.kind not in NUMERIC_KINDS and role != "episode":
                default = f"{name!r} holds {column.dtype} values. Save it as numbers"
                raise CdsError(column.problem or f"{default}{_or_ignore(role)}.")
            if column.width == 0 or (role not in VECTORS and column.width != 1):
                raise CdsError(
                    f"{name!r} has shape {column.shape}, which does not fit the {role}. Give it "
                    f"one value for each step{_or_ignore(role)}."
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
    if not options.continuous_actions and all(c.dtype.kind != "f" for c in actions.values()):
        raise CdsError(
            f"the actions ({listing(list(actions))}) are integers from row 0 on, and discrete "
            "actions are not supported. If they are amounts, pass continuous_actions=True."
        )


def _check_shapes(chosen: Selection, first: Selection) -> None:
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


def _read(name: str, column: Column) -> np.ndarray:
    with reading(repr(name)):
        return column.read()


def _fill(target: np.ndarray, name: str, column: Column, log: Log) -> None:
    """Copies a column into `target`, [rows, width], if its values are flags or finite numbers."""
    values = _read(name, column).reshape(target.shape)
    is_flag = target.dtype == bool
    for block in blocks(len(target)):
        with np.errstate(over="ignore", invalid="ignore"):
            target[block] = values[block]
        valid = target[block] == values[block] if is_flag else np.isfinite(target[block])
        if not valid.all():
            row, entry = np.argwhere(~valid)[0] + (block.start, 0)
            place = locate(log.lines, row) + (f", entry {entry}" if column.width > 1 else "")
            wanted = "0 or 1" if is_flag else "a finite float32 number"
            raise CdsError(
                f"{name!r} is {values[row, entry]} in {place}, where {wanted} is needed. "
                "Mend that value or remove its episode."
            )


def _gather(role: str, parts: Mapping[str, Selection], log: Log) -> np.ndarray:
    """One of our columns, joined over entries and episodes."""
    first = next(iter(parts.values()))[role]
    if role == "episode" and next(iter(first.values())).dtype.kind != "f":
        pieces = [_read(*item) for part in parts.values() for item in part[role].items()]
        labels = np.concatenate(pieces).reshape(-1)
        if labels.dtype.kind in "UT" and (blank := labels == "").any():
            place = locate(log.lines, int(np.argmax(blank)))
            raise CdsError(f"{next(iter(first))!r} is empty in {place}. Give each row its episode.")
        return labels

    dtype = bool if role in FLAGS else np.float64 if role in ("episode", "step") else np.float32
    rows = sum(_length(part[role]) for part in parts.values())
    array = np.empty((rows, sum(column.width for column in first.values())), dtype)
    top = 0
    for label, part in parts.items():
        bottom, left = top + _length(part[role]), 0
        for name, column in part[role].items():
            with naming(label):
                _fill(array[top:bottom, left : left + column.width], name, column, log)
            left += column.width
        top = bottom
    return array if role in VECTORS else array[:, 0]


def _gather_info(name: str, parts: Mapping[str, Selection], log: Log) -> np.ndarray:
    pieces: list[np.ndarray] = []
    for label, part in parts.items():
        with naming(label):
            columns = {key: column for key, column in log.parts[label].items() if column.shape}
            if name not in columns:
                raise unknown("column in infos", name, columns)
            values, rows = _read(name, _column(columns, name)), _length(part["actions"])
            # An episode may log one more, for its last observation.
            if not rows <= len(values) <= rows + log.is_episodic:
                raise CdsError(f"{name!r} has {len(values):,} rows for {rows:,} steps.")
            if pieces and values.shape[1:] != pieces[0].shape[1:]:
                raise CdsError(f"{name!r} has another shape than in the first episode.")
            pieces.append(values[:rows])
    return np.concatenate(pieces)


def read_steps(log: Log, options: Options) -> Steps:
    """Checks names, lengths and the declared size, and only then reads."""
    if not log.parts:
        raise CdsError("it holds no episodes.")
    if log.mask != options.mask:
        raise CdsError("only robomimic files have masks. Leave out mask.")
    notes = list(log.notes)
    offered = list(_per_step(next(iter(log.parts.values())), log))
    try:
        roles = assign_roles(offered, options.keys, log.is_table, notes)
    except CdsError as error:
        # An assumption of the reader, such as an encoding, may be why a name was not found.
        raise CdsError(" ".join([str(error), *log.notes])) from None

    parts: dict[str, Selection] = {}
    for label, columns in log.parts.items():
        with naming(label):
            chosen = _select(_per_step(columns, log), roles)
            if _length(chosen["actions"]):
                parts[label] = chosen
                _check_kinds(chosen, options)
                _check_shapes(chosen, next(iter(parts.values())))
    if not parts:
        raise CdsError("it holds no rows.")
    used = {*options.infos, *(name for members in roles.values() for name in members)}
    if log.is_table and (unused := [name for name in offered if name not in used]):
        notes.append(f"Columns that were not used: {listing(unused)}.")
    options.check_size(
        sum(part[name].nbytes for part in log.parts.values() for name in used if name in part)
    )

    first = next(iter(parts.values()))
    arrays = {role: _gather(role, parts, log) for role in first}
    part_ends = np.zeros(len(arrays["actions"]), bool)
    part_ends[np.cumsum([_length(part["actions"]) for part in parts.values()]) - 1] = True
    entries = roles["observations"]
    layout = tuple((entries[name], c.shape[1:]) for name, c in first["observations"].items())
    return Steps(
        arrays=arrays,
        infos={name: _gather_info(name, parts, log) for name in options.infos},
        part_ends=part_ends if log.is_episodic else None,
        names={role: next(iter(members)) for role, members in first.items()},
        offered=offered,
        locate=functools.partial(locate, log.lines),
        layout=layout if all(entries.values()) else (),
        notes=notes,
    )
