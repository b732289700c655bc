"""Rows that hold no step: the unused part of a preallocated buffer, and padding."""

import numpy as np

from cds_jax.data.episodes import blocks, find_breaks, runs
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.rows import Steps, empty_rows


def _hold_only(steps: Steps, fill: np.ndarray, *roles: str) -> np.ndarray:
    """True where these columns hold only the row's `fill`. NaN counts as 0, as in integers."""
    found = np.ones(len(steps), bool)
    columns = [steps.arrays[role].reshape(len(steps), -1) for role in roles if role in steps.arrays]
    for block in blocks(len(steps)):
        # The first entries rule out nearly every row of an ordinary log.
        for values in [x[block, :1] for x in columns] + [x[block] for x in columns]:
            if found[block].any():
                found[block] &= (np.nan_to_num(values) == np.nan_to_num(fill[block, None])).all(1)
    return found


def _masked(steps: Steps, blank: np.ndarray, options: Options) -> tuple[np.ndarray, str]:
    """The rows that a mask marks as padding, and its name. Takes that mask out of the steps."""
    flagged = steps.flagged()
    for role in ("written", "masks", "valids") if steps.is_stacked else ("written",):
        if role not in steps.arrays:
            continue
        unset, name = ~steps.flag(role), steps.name(role)
        firsts, lasts = runs(unset, steps.cuts)
        # Padding reaches an end of the axis. A mask of terminals is 0 on an episode's last step.
        is_padding = (steps.cuts[lasts] | steps.cuts[firsts - 1]).all() and (
            (blank[firsts] | flagged[firsts - 1]).all()
            or ((lasts > firsts).any() and not (flagged[firsts].all() or blank[lasts].any()))
        )
        if is_padding or (role == "written" and (role in options.keys or "collector" in name)):
            del steps.arrays[role]
            return unset, name
        if role == "written":
            steps.notes.append(
                f"{name} was not used. If it is 0 on padding, pass keys={{'written': {name}}}; "
                f"if on terminal steps, keys={{'masks': {name}}}."
            )
    steps.arrays.pop("written", None)
    return np.zeros(len(steps), bool), ""


def _tails(steps: Steps, blank: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """The blank or repeated rows before a cut that flags, counters or outcomes show as padding."""
    arrays, flagged, stops = steps.arrays, steps.flagged(), steps.id_ends()
    observations, outcomes = arrays["observations"], arrays.get("next_observations")
    follows_flag = np.roll(flagged & ~stops, 1)
    # A final observation may stand before the padding.
    filler = blank | (
        idle & follows_flag & np.where(stops, outcomes is not None, np.roll(blank, -1))
    )
    if steps.is_stacked and not flagged.all():  # Padding may repeat the last step, flag and all.
        rows = np.flatnonzero(flagged & follows_flag)
        filler[rows] |= (observations[rows] == observations[rows - 1]).all(axis=1)
    firsts, lasts = runs(filler, stops | (flagged & ~follows_flag))
    is_long, opens = lasts > firsts, stops[firsts - 1]
    is_padding = follows_flag[firsts]
    if flagged.any() and not (steps.is_episodic or "episode" in arrays):
        is_padding |= opens
    if outcomes is not None:
        is_padding |= is_long & ~opens & find_breaks(observations, outcomes)[firsts - 1]
    for counter in (arrays[role] for role in ("episode", "step", "time") if role in arrays):
        if counter.dtype.kind in "iuf":
            is_unset = (counter[lasts] == 0) & (counter[firsts - 1] != 0) & steps.cuts[lasts]
            is_padding |= is_unset & is_long & (firsts > 0) & ~steps.cuts[firsts - 1]
    for counts in (arrays[role] for role in ("step", "time") if role in arrays):
        # In a shuffled log, an earlier row at rest may follow the ending.
        is_unset = ~(counts[firsts] > 0) & ~(counts[lasts] > 0) & (is_long | steps.cuts[lasts])
        is_padding &= opens | is_unset | (counts[firsts] >= counts[firsts - 1])
    if "step" in arrays:  # A count that starts again and runs on belongs to an episode at rest.
        is_padding &= ~((arrays["step"][firsts] == 0) & (arrays["step"][lasts] > 0))
    is_padding &= stops[lasts] & ~(flagged[lasts] & ~(follows_flag[lasts] & steps.is_stacked))
    edges = np.zeros(len(steps) + 1, np.int8)
    edges[firsts[is_padding]] += 1
    edges[lasts[is_padding] + 1] -= 1
    return np.cumsum(edges[:-1], dtype=np.int8) > 0


def drop_padding(steps: Steps, options: Options) -> None:
    """Each environment's rows must stand together. A machine at rest at zero is no padding."""
    observations, fill = steps.arrays["observations"], steps.arrays["actions"][:, 0]
    idle = _hold_only(steps, fill, "next_observations", "rewards", "actions")
    blank = idle & _hold_only(steps, fill, "observations")
    is_nan = empty_rows(observations)
    blank &= is_nan | ~np.isnan(fill)
    padding, mask = _masked(steps, blank, options)
    if not mask and idle.any():
        padding = blank & (is_nan | (observations[:, 0] == options.padding))
    if not (mask or blank.all()) and (blank.any() or steps.is_stacked):
        padding |= _tails(steps, blank, idle)
    steps.leave_out(padding, f"of padding, where {mask} is 0" if mask else "of padding")
