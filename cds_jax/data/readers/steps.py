"""Reads the columns that a dataset needs into one checked array each, with one row a step."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from cds_jax.data.readers import axes, buffers, unwritten
from cds_jax.data.readers.gathering import Locate, Parts, gather, gather_info, refuse_row
from cds_jax.data.readers.labels import action_kinds, encode_labels
from cds_jax.data.readers.log import Column, Columns, Keys, Log, Options, locate, naming
from cds_jax.data.readers.names import (
    CLOCKS,
    OPTIONAL,
    Members,
    action_names,
    assign_roles,
    headers,
)
from cds_jax.data.readers.rows import Steps
from cds_jax.data.readers.selection import (
    NUMERIC_KINDS,
    Selection,
    check_kinds,
    check_shapes,
    length,
    per_step,
    select,
)
from cds_jax.data.readers.times import as_seconds
from cds_jax.data.readers.unused import note_doubtful_shapes, note_unused
from cds_jax.data.readers.words import plain
from cds_jax.errors import CdsError

__all__ = ["Steps", "read_steps"]

Roles = dict[str, Members]


def _unstacked(log: Log, roles: Roles) -> tuple[Log, axes.Grid | None]:
    """The log with one leading axis, and the two that it had if they need sorting out."""
    parts, stacked = dict(log.parts), None
    needed = {role: members for role, members in roles.items() if role not in OPTIONAL}
    for label, columns in log.parts.items():
        if grid := axes.find_grid(columns, needed):
            with naming(label):
                parts[label] = axes.flatten_columns(columns, needed, grid)
                if grid.shape[1] > 1 or grid.spare_axis == 1:
                    stacked = grid
                if stacked and len(log.parts) > 1:
                    raise CdsError(
                        f"its steps are stacked as {list(grid.shape)}, as if it held several "
                        "environments or episodes. Load it on its own, or save one episode a file."
                    )
    return dataclasses.replace(log, parts={"": parts.popitem()[1]} if stacked else parts), stacked


def _is_per_step(column: Column | None, rows: int) -> bool:
    return column is not None and column.shape[:1] == (rows,) and column.width == 1


def _drop_unfit(roles: Roles, log: Log, keys: Keys, is_stacked: bool) -> None:
    """Drops the optional columns that were found by name alone and are of no use."""
    columns = next(iter(log.parts.values()))
    rows = columns[next(iter(roles["actions"]))].shape[:1]
    for role in OPTIONAL:
        if role not in roles or role in keys:
            continue
        name = next(iter(roles[role]))
        kind = columns[name].dtype.kind
        if role == "written":
            is_of_use = kind in NUMERIC_KINDS and (is_stacked or "collector" in name)
        else:
            is_of_use = kind != "O" and not is_stacked and "next_observations" not in roles
        if log.is_episodic or not (is_of_use and rows and _is_per_step(columns[name], rows[0])):
            del roles[role]


def _clock_of_disorder(
    columns: Columns, chosen: Selection, options: Options, at: Locate
) -> Columns:
    """A column of times that often runs backwards, if rows have to be paired and none counts."""
    if chosen.keys() & {"step", "next_observations"} or "step" in options.keys:
        return {}
    for name, column in columns.items():
        if plain(name) in CLOCKS and _is_per_step(column, length(chosen["actions"])):
            clock = as_seconds(name, column, at)
            with contextlib.suppress(CdsError):  # The rows' values may still show the disorder.
                times = clock.load(name, options).reshape(-1)
                # Short episodes that each start from zero also run backwards now and then.
                if times.dtype.kind in "iuf" and np.mean(times[1:] < times[:-1]) > 0.4:
                    is_restart = times[1:][times[1:] < times[:-1]] == times.min()
                    return {} if is_restart.all() else {name: Column.of(times)}
    return {}


def _select_parts(log: Log, roles: Roles, options: Options, at: Locate) -> dict[str, Selection]:
    parts: dict[str, Selection] = {}
    for label, columns in log.parts.items():
        with naming(label):
            chosen = select(per_step(columns, log), roles)
            if not length(chosen["actions"]):
                continue
            if "step" in chosen:
                chosen["step"] = {n: as_seconds(n, c, at) for n, c in chosen["step"].items()}
            parts[label] = chosen
    if not parts:
        raise CdsError("it holds no rows.")
    return parts


def _observation_shape(members: Members, columns: Mapping[str, Column]) -> tuple[int, ...] | None:
    (name, column), *others = columns.items()
    is_numbered = len(column.shape) == 1 and plain(name)[-1:].isdigit()
    is_plain = not (others or members[name] or is_numbered)
    return column.shape[1:] if is_plain and len(column.shape) != 2 else None


def _gather_steps(
    log: Log, roles: Roles, parts: Parts, options: Options, at: Locate, notes: list[str]
) -> tuple[Steps, np.ndarray]:
    """The steps in the file's order, and which of them hold an unusable value."""
    first = next(iter(parts.values()))
    part_ends = np.zeros(sum(length(part["actions"]) for part in parts.values()), bool)
    part_ends[np.cumsum([length(part["actions"]) for part in parts.values()]) - 1] = True
    faulty = np.zeros_like(part_ends)
    gathered = {role: gather(role, parts, faulty) for role in first}
    entries = roles["observations"]
    layout = tuple((entries[name], c.shape[1:]) for name, c in first["observations"].items())
    steps = Steps(
        arrays={role: array for role, (array, _) in gathered.items()},
        infos={name: gather_info(name, parts, log) for name in options.infos},
        part_ends=part_ends if log.is_episodic else None,
        names={role: next(iter(members)) for role, members in first.items()},
        offered=list(per_step(next(iter(log.parts.values())), log)),
        locate=at,
        layout=layout if all(entries.values()) else (),
        notes=notes,
        action_names=action_names(roles["actions"], [c.width for c in first["actions"].values()]),
        observation_shape=_observation_shape(entries, first["observations"]),
        excerpts={role: excerpt for role, (_, excerpt) in gathered.items() if excerpt},
    )
    return steps, faulty


def _keep_written(
    steps: Steps, faulty: np.ndarray, grid: axes.Grid | None, counts: buffers.Counts, keys: Keys
) -> None:
    """Puts a buffer's rows in the order of time, and leaves out those that hold no step."""
    blank, rows_each = unwritten.blank_rows(steps), len(steps)

    def current(marks: np.ndarray) -> np.ndarray:
        return marks if steps.source_rows is None else marks[steps.source_rows]

    if grid:
        usable = ~(blank | faulty) & steps.arrays.get("written", True)
        rows_each = axes.unstack(steps, grid, usable, counts.is_ring)
    beyond = buffers.past_the_count(steps, counts, rows_each, current(blank | faulty))
    if not beyond.any():
        buffers.unwrap(steps, counts, rows_each)
    left_out = beyond | unwritten.masked_rows(steps, current(blank), "written" in keys)
    if not left_out.any():
        left_out = unwritten.find_unwritten(steps, current(blank), current(faulty))
    if left_out.all():
        raise CdsError("all its rows are padding, or were never written.")
    steps.keep(~left_out)


def read_steps(log: Log, options: Options) -> Steps:
    """Checks names, lengths and the declared size, and only then reads."""
    if not log.parts:
        raise CdsError("it holds no episodes.")
    if log.mask != options.mask:
        raise CdsError("only robomimic files have masks. Leave out mask.")
    notes, stored = list(log.notes), list(log.parts.values())
    try:
        roles = assign_roles(list(per_step(stored[0], log)), options.keys, log.is_table, notes)
    except CdsError as error:
        # An assumption of the reader, such as an encoding, may be why a name was not found.
        raise CdsError(" ".join([str(error), *log.notes])) from None

    log, grid = _unstacked(log, roles)
    at = grid.locate if grid else functools.partial(locate, log.lines)
    _drop_unfit(roles, log, options.keys, grid is not None)
    parts = _select_parts(log, roles, options, at)
    labels = encode_labels(parts, roles["actions"], options, at)
    for label, chosen in parts.items():
        with naming(label):
            check_kinds(chosen)
            check_shapes(chosen, next(iter(parts.values())))
    if grid and grid.spare_axis is not None and "next_observations" not in roles:
        parts[""]["next_observations"] = {
            name: grid.flatten(stored[0][name], shift=1) for name in roles["observations"]
        }
    used = {*options.infos, *(name for members in roles.values() for name in members)}
    options.check_size(sum(part[name].nbytes for part in stored for name in used if name in part))

    columns = per_step(next(iter(log.parts.values())), log)
    is_flat = not (log.is_episodic or grid)
    if is_flat and (clock := _clock_of_disorder(columns, parts[""], options, at)):
        parts[""]["step"] = dict(clock)
        used |= clock.keys()
    notes += note_unused(columns, roles, options.keys, used, log.is_table)
    notes += note_doubtful_shapes(columns, roles, options.keys)

    steps, faulty = _gather_steps(log, roles, parts, options, at, notes)
    steps.kinds = action_kinds(parts, labels, log, options)
    steps.kinds["headers"] = headers(next(iter(parts.values())))
    spare = {} if log.is_episodic else {n: c for n, c in stored[0].items() if n not in used}
    counts = buffers.read_counts(spare, grid.shape if grid else ())
    _keep_written(steps, faulty, grid, counts, options.keys)
    if faulty.any() and len(rows := steps.origins()[faulty[steps.origins()]]):
        refuse_row(parts, int(rows.min()), at)
    return steps
