"""Reads the columns that a dataset needs into one array each, with one row a step."""

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cds_jax.data.readers import axes, buffers
from cds_jax.data.readers.cameras import Footage
from cds_jax.data.readers.gathering import gather, gather_info
from cds_jax.data.readers.labels import action_kinds, encode_labels
from cds_jax.data.readers.log import Log, naming
from cds_jax.data.readers.names import SPELLINGS, VECTORS, Roles, action_names, assign_roles
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.rows import Steps
from cds_jax.data.readers.selection import Selection, check_columns, drop_unfit, length, select
from cds_jax.data.readers.unused import note_unused
from cds_jax.data.readers.words import plain
from cds_jax.errors import CdsError


def _in_part(names: Sequence[str], tops: Sequence[int], row: int) -> str:
    part = bisect.bisect(tops, row) - 1
    return f"row {row - tops[part]} of {names[part]}"


def _labels(chosen: Selection, role: str) -> tuple[str, ...]:
    return tuple(label for name, column in chosen[role].items() for label in column.labels(name))


def _naming_fields(chosen: Selection, roles: Roles) -> dict[str, Any]:
    """The fields of `Dataset` that say how the columns were named and shaped."""
    entries, (name, column) = roles["observations"], next(iter(chosen["observations"].items()))
    layout = tuple((entries[name], c.shape[1:]) for name, c in chosen["observations"].items())
    is_numbered = len(column.shape) == 1 and plain(name)[-1:].isdigit()
    is_plain = not (len(entries) > 1 or entries[name] or is_numbered or len(column.shape) == 2)
    own = {r: _labels(chosen, r) for r in chosen if any(c.entries for c in chosen[r].values())}
    widths = [column.width for column in chosen["actions"].values()]
    return {
        "observation_layout": layout if all(entries.values()) else (),
        "observation_shape": column.shape[1:] if is_plain else None,
        "observation_names": own.get("observations", ()),
        "action_names": own.get("actions") or action_names(roles["actions"], widths),
        "headers": {
            role: _labels(chosen, role)
            for role in ("observations", "actions", "rewards")
            if role in own or any(plain(x) not in SPELLINGS[role] for x in chosen.get(role, ()))
        },
    }


def read_steps(log: Log, options: Options) -> Steps:
    """Checks names, lengths and the declared size, and only then reads."""
    if not log.parts:
        raise CdsError("it holds no episodes.")
    options.refuse_unread(log.mask is not None, log.chosen_rows is not None)
    log, footage = Footage.split(log, options) if options.cameras else (log, None)
    notes, stored = log.notes, next(iter(log.parts.values()))
    # Single values are no columns, except an episode's flags, which belong to its last step.
    names = [n for n, c in stored.items() if c.shape or (log.is_episodic and c.dtype == bool)]
    roles = assign_roles(names, options.keys, log.is_table, notes, needs_state=not footage)
    has_state = "observations" in roles
    if footage and not has_state:
        stored = next(iter((log := footage.stand_in(log, roles)).parts.values()))
        names += [name for role in VECTORS[:2] for name in roles.get(role, ())]
    log, grid = axes.merge_axes(log, roles, options)
    drop_unfit(roles, log, options.keys, grid is not None)
    parts: dict[str, Selection] = {}
    for label, columns in log.parts.items():
        with naming(label):
            if length((chosen := select(columns, roles))["actions"]):
                parts[label] = chosen
    if not parts:
        raise CdsError("it holds no rows.")
    first = next(iter(parts.values()))
    if grid and grid.spare_axis is not None and "next_observations" not in roles:
        first["next_observations"] = {n: grid.flatten(stored[n], 1) for n in roles["observations"]}
    tops = [0, *itertools.accumulate(length(part["actions"]) for part in parts.values())]
    if log.is_episodic:
        log = dataclasses.replace(log, locate=functools.partial(_in_part, list(parts), tops))
    used = {*options.infos, *itertools.chain(*roles.values())}
    options.check_size(sum(p[name].nbytes for p in log.parts.values() for name in used & p.keys()))
    labels = encode_labels(parts, roles["actions"], options)
    for label, chosen in parts.items():
        with naming(label):
            check_columns(chosen, first)

    columns = {name: next(iter(log.parts.values()))[name] for name in names}
    notes += note_unused(columns, roles, options.keys, used, log.is_table)
    cuts = np.zeros(tops[-1], bool)
    cuts[np.array(tops[1:]) - 1] = True
    steps = Steps(
        arrays={role: gather(role, parts, log.locate, options, notes) for role in first},
        infos={name: gather_info(name, parts, log) for name in options.infos},
        labels={role: _labels(first, role) for role in first},
        offered=frozenset(names),
        cuts=cuts,
        locate=log.locate,
        notes=notes,
        fields=_naming_fields(first, roles) | action_kinds(parts, labels, log, options),
        source_length=len(cuts if log.chosen_rows is None else log.chosen_rows),
        source_rows=None if log.chosen_rows is None else np.flatnonzero(log.chosen_rows),
        is_episodic=log.is_episodic,
    )
    if footage:
        lengths = {label: length(part["actions"]) for label, part in parts.items()}
        cameras, steps.arrays["frames"] = footage.read(lengths, grid, options)
        # Beside a camera's key, a plain state needs one too.
        own, entries = first["observations"] if has_state else {}, roles["observations"]
        layout = tuple((entries[name] or name, c.shape[1:]) for name, c in own.items())
        steps.fields |= {
            "cameras": cameras,
            "observation_layout": layout,
            "observation_shape": None,
        }
    spare = {} if log.is_episodic else {n: c for n, c in stored.items() if n not in used}
    counts = buffers.read_counts(spare, grid.shape if grid else ())
    if grid:
        axes.unstack(steps, grid, counts, options)
    buffers.apply_counts(steps, counts)
    return steps
