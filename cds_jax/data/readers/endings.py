"""Works out from a log's flags where its episodes end, and which endings are terminal."""

import dataclasses

import numpy as np

from cds_jax.data.episodes import episode_lengths, find_breaks
from cds_jax.data.readers import antmaze
from cds_jax.data.readers.counters import counter_ends
from cds_jax.data.readers.log import Keys
from cds_jax.data.readers.steps import Steps
from cds_jax.errors import CdsError

# Columns that mark every episode's end, and not only the terminal ones.
_END_MARKERS = {"timeouts", "dones", "ends", "starts", "valids", "episode", "step"}


@dataclasses.dataclass(frozen=True)
class Endings:
    """The arguments of `split_episodes`, each bool [steps]."""

    ends: np.ndarray
    terminals: np.ndarray
    has_outcome: np.ndarray


def _terminals_among_dones(steps: Steps, ends: np.ndarray) -> np.ndarray:
    """Tells terminals from time limits in a `done` column, which may hold both."""
    dones, timeouts, name = steps.arrays["dones"], steps.flag("timeouts"), steps.names["dones"]
    if "timeouts" in steps.arrays:
        includes_timeouts = dones[timeouts].all()
        if includes_timeouts and timeouts.any():
            steps.notes.append(f"{name!r} is set on every timeout. Those rows are not terminal.")
        return dones & ~timeouts if includes_timeouts else dones
    if not dones.any():
        return dones

    # A time limit shows as several episodes of one length that none exceeds.
    rows, lengths = np.flatnonzero(ends | dones), episode_lengths(ends | dones)
    limit = lengths.max()
    at_limit = rows[(lengths == limit) & dones[rows]]
    terminals = dones.copy()
    if len(at_limit) > 1 and limit > 1:
        terminals[at_limit] = False
    timed_out = np.count_nonzero(dones & ~terminals)
    limits = f" and {timed_out:,} as a time limit of {limit:,} steps" if timed_out else ""
    steps.notes.append(
        f"{name!r} does not tell terminals from time limits. Read {np.count_nonzero(terminals):,} "
        f"as terminal{limits}. Say which they are with keys={{'terminals': {name!r}}} or "
        f"keys={{'timeouts': {name!r}}}."
    )
    return terminals


def _is_ogbench(steps: Steps) -> bool:
    """OGBench logs no rewards, and its terminals cut the log into pieces of one length."""
    if steps.arrays.keys() - {"next_observations"} != {"observations", "actions", "terminals"}:
        return False
    terminals = steps.arrays["terminals"]
    lengths = episode_lengths(terminals)
    return bool(terminals[-1] and len(lengths) > 1 and lengths.min() == lengths.max() > 1)


def _read_flags(steps: Steps, keys: Keys, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terminals, and the rows on which the flags say that an episode stops."""
    flagged = steps.flag("terminals") | steps.flag("dones")
    if "valids" in steps.arrays:
        # OGBench's compact form sets terminals on the last two rows, and valids to 0 on the last.
        steps.notes.append(
            f"Rows where {steps.names['valids']!r} is 0 end an episode, as in OGBench. If it "
            "means something else, pass keys={'valids': None}."
        )
        masks = steps.arrays.get("masks", np.ones_like(flagged))
        return flagged if "terminals" in keys else ~masks, ~steps.arrays["valids"]
    if "masks" in steps.arrays and "terminals" not in keys:
        steps.notes.append(
            f"Rows where {steps.names['masks']!r} is 0 are terminal. If it means something "
            "else, pass keys={'masks': None}."
        )
        terminals = ~steps.arrays["masks"]
        has_own_ends = steps.arrays.keys() & {"terminals", "dones", "ends"}
        return terminals, flagged if has_own_ends else terminals
    if "terminals" not in keys and steps.part_ends is None and _is_ogbench(steps):
        name = steps.names["terminals"]
        steps.notes.append(
            f"{name!r} is set at even intervals and there are no rewards, as in OGBench, so it "
            f"marks time limits. For true terminals pass keys={{'terminals': {name!r}}}."
        )
        return np.zeros_like(flagged), flagged
    if "dones" in steps.arrays and "terminals" not in steps.arrays:
        return _terminals_among_dones(steps, ends), flagged
    return steps.flag("terminals"), flagged


def _unflagged_ends(steps: Steps, ends: np.ndarray) -> np.ndarray:
    """Resets that only the stored next observations show."""
    breaks = find_breaks(steps.arrays["observations"], steps.arrays["next_observations"]) & ~ends
    count = np.count_nonzero(breaks)
    if 2 * count > np.count_nonzero(~ends):
        steps.notes.append(
            "Most rows do not start where the row before ended, as in a shuffled buffer. The "
            "transitions are sound, but episode lengths and returns may mean nothing."
        )
        return np.zeros_like(ends)
    if count:
        steps.notes.append(
            f"Resets that no flag marks, found from the next observations: {count:,}."
        )
    return breaks


def _overwritten_outcomes(steps: Steps, ends: np.ndarray) -> np.ndarray:
    """Last steps whose stored next observation is the next episode's first.

    Environments that reset themselves log these. A walk that is merely cut into episodes looks
    the same, except that its steps are no longer at the cuts than elsewhere.
    """
    before, after = steps.arrays["observations"], steps.arrays["next_observations"]
    overwritten = np.zeros_like(ends)
    last, inner = np.flatnonzero(ends[:-1]), np.flatnonzero(~ends[:10_000])
    if len(last) and len(inner) and np.array_equal(after[last], before[last + 1]):
        at_ends, inside = (
            np.median(np.abs(after[rows] - before[rows]).max(axis=1)) for rows in (last, inner)
        )
        if at_ends > 3 * inside:
            overwritten[last] = True
            steps.notes.append(
                f"The next observation at {len(last):,} episode ends is the start of the "
                "following episode. Those outcomes count as not logged."
            )
    return overwritten


def _goes_on(steps: Steps, stops: np.ndarray) -> np.ndarray:
    """Where a delimited episode outlasts a flag, as robomimic's demonstrations outlast success."""
    if "next_observations" in steps.arrays:
        return ~find_breaks(steps.arrays["observations"], steps.arrays["next_observations"])
    return np.append(stops[1:], False)


def find_endings(steps: Steps, keys: Keys) -> Endings:
    """Combines all that the log says about its episodes, and notes each assumption."""
    ends = counter_ends(steps) | steps.flag("ends") | np.append(steps.flag("starts")[1:], True)
    if steps.part_ends is not None:
        ends |= steps.part_ends
    is_delimited = steps.part_ends is not None or "episode" in steps.arrays
    terminals, stops = _read_flags(steps, keys, ends)
    timeouts = steps.flag("timeouts")
    crossing = np.zeros_like(ends)

    # Flags that cut OGBench's ants into episodes are right, and its mazes have teleporters.
    is_antmaze = not is_delimited and (stops == terminals).all() and antmaze.is_antmaze(steps)
    if is_antmaze:
        crossing = antmaze.find_resets(steps)
        ends |= crossing | antmaze.trusted_timeouts(steps, crossing)
    elif is_delimited:
        ends |= timeouts | (stops & ~_goes_on(steps, stops))
    else:
        ends |= timeouts | stops

    if "next_observations" in steps.arrays:
        is_spare_row = steps.names["next_observations"] == steps.names["observations"]
        if is_spare_row and "next_observations" not in keys and not is_delimited:
            _require_one_episode(steps, ends)
        ends |= _unflagged_ends(steps, ends)
        has_outcome = ~(crossing if is_antmaze else _overwritten_outcomes(steps, ends))
    else:
        has_outcome = ~ends
        if not (is_delimited or is_antmaze or steps.arrays.keys() & _END_MARKERS):
            steps.notes.append(
                "Nothing marks time limits, so rows are paired up to each terminal and across "
                "any other reset. If there are such resets, add timeouts or episode ids."
            )

    walking_on = np.count_nonzero(terminals & ~ends)
    if walking_on:
        steps.notes.append(f"Terminal rows after which the episode goes on: {walking_on:,}.")
    return Endings(ends, terminals, has_outcome)


def _require_one_episode(steps: Steps, ends: np.ndarray) -> None:
    """One observation more than actions is the final one only in a log of one episode."""
    if ends[:-1].any():
        raise CdsError(
            f"{steps.names['observations']!r} has {len(steps) + 1:,} rows but "
            f"{steps.names['actions']!r} has {len(steps):,}, so row {len(steps)} is incomplete. "
            "Every column needs one row for each step."
        )
