"""Works out from a log's flags where its episodes end, and which endings are terminal."""

import dataclasses

import numpy as np

from cds_jax.data.chains import NONE, chain_lengths, link
from cds_jax.data.episodes import episode_lengths, find_breaks
from cds_jax.data.readers import antmaze
from cds_jax.data.readers.autoreset import find_reset_rows, overwritten_outcomes
from cds_jax.data.readers.continuity import check_continuity
from cds_jax.data.readers.counters import counter_ends, id_ends
from cds_jax.data.readers.log import Keys
from cds_jax.data.readers.rows import Steps
from cds_jax.errors import CdsError

# Columns that mark every episode's end, and not only the terminal ones.
_END_MARKERS = {"timeouts", "dones", "ends", "starts", "valids", "episode", "step"}


@dataclasses.dataclass(frozen=True)
class Endings:
    """The arguments of `split_episodes`, and the rows that are only a reset. Each bool [steps]."""

    ends: np.ndarray
    terminals: np.ndarray
    has_outcome: np.ndarray
    resets: np.ndarray


def _terminals_among_dones(
    steps: Steps, ends: np.ndarray, successors: np.ndarray | None
) -> np.ndarray:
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
    if successors is not None:
        lengths = chain_lengths(successors, (ends & ~steps.boundaries()) | dones)[rows]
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


def _read_flags(
    steps: Steps, keys: Keys, ends: np.ndarray, successors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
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
        return _terminals_among_dones(steps, ends, successors), flagged
    return steps.flag("terminals"), flagged


def _successors(steps: Steps, breaks: np.ndarray) -> np.ndarray | None:
    """The row that continues each row, if the next observations show another order of rows."""
    loose = breaks & ~steps.flagged() & ~id_ends(steps)
    if np.count_nonzero(loose) < 2:
        return None
    arrays = steps.arrays
    successors = link(arrays["observations"], arrays["next_observations"], breaks, breaks)
    return successors if np.mean(successors[loose] != NONE) > 0.5 else None


def _marked_ends(steps: Steps, is_reordered: bool) -> np.ndarray:
    """The ends that ids, counters and marks show. Those that need neighbours need the order."""
    if is_reordered:
        return id_ends(steps) | steps.flag("ends")
    return counter_ends(steps) | steps.flag("ends") | np.append(steps.flag("starts")[1:], True)


def _unflagged_ends(steps: Steps, breaks: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Resets that only the stored next observations show."""
    count = np.count_nonzero(breaks & ~ends)
    if 2 * count > np.count_nonzero(~ends):
        steps.notes.append(
            "Most rows do not start where the row before ended, as in a shuffled, reversed or "
            "interleaved buffer. The transitions are sound, and training follows the chains that "
            "the next observations show. Episode lengths and returns may mean nothing."
        )
        return np.zeros_like(ends)
    if count:
        steps.notes.append(
            f"Resets or seams that no flag marks, found from the next observations: {count:,}, "
            f"the first after {steps.place(np.argmax(breaks & ~ends))}. Training follows the "
            "chains that the next observations show."
        )
    return breaks


def _check_pairs(steps: Steps, ends: np.ndarray, is_marked: bool) -> None:
    """Notes why pairing neighbouring rows may be wrong, if no next observations were stored."""
    if not (is_marked or steps.arrays.keys() & _END_MARKERS):
        steps.notes.append(
            "Nothing marks time limits, so rows are paired up to each terminal and across "
            "any other reset. If there are such resets, add timeouts or episode ids."
        )
    check_continuity(steps, ends)


def find_endings(steps: Steps, keys: Keys) -> Endings:
    """Combines all that the log says about its episodes, and notes each assumption."""
    breaks = successors = None
    if "next_observations" in steps.arrays:
        breaks = find_breaks(steps.arrays["observations"], steps.arrays["next_observations"])
        successors = _successors(steps, breaks)
    is_delimited = steps.part_ends is not None or "episode" in steps.arrays
    is_ant = not is_delimited and antmaze.is_antmaze(steps)
    is_plain = not (is_ant or "valids" in steps.arrays)
    resets = find_reset_rows(steps, successors) if is_plain else np.zeros(len(steps), bool)
    ends = _marked_ends(steps, successors is not None) | resets
    terminals, stops = _read_flags(steps, keys, ends, successors)
    timeouts = steps.flag("timeouts")
    crossing = np.zeros_like(ends)

    # Flags that cut OGBench's ants into episodes are right, and its mazes have teleporters.
    has_time_limits = bool((stops != terminals).any())
    is_antmaze = is_ant and not has_time_limits
    if is_antmaze:
        crossing = antmaze.find_resets(steps)
        ends |= crossing | antmaze.trusted_timeouts(steps, crossing)
    elif is_delimited and not resets.any():
        # A delimited episode may outlast a flag, as robomimic's demonstrations outlast success.
        goes_on = np.append(stops[1:], False) if breaks is None else ~breaks
        ends |= timeouts | (stops & ~goes_on)
    else:
        ends |= timeouts | stops

    if breaks is not None:
        is_spare_row = steps.names["next_observations"] == steps.names["observations"]
        if is_spare_row and not ("next_observations" in keys or is_delimited or steps.is_stacked):
            _require_one_episode(steps, ends)
        ends |= _unflagged_ends(steps, breaks, ends)
        if not (is_antmaze or resets.any()):
            crossing = overwritten_outcomes(steps, ends, successors)
        has_outcome = ~(crossing | resets)
    else:
        if not is_antmaze:
            _check_pairs(steps, ends, is_delimited or has_time_limits)
        # A reset's row starts from the final observation, which is the last step's outcome.
        ends = (ends | steps.boundaries()) & ~np.roll(resets, -1)
        has_outcome = ~ends

    if walking_on := np.count_nonzero(terminals & ~ends & ~np.roll(resets, -1)):
        steps.notes.append(f"Terminal rows after which the episode goes on: {walking_on:,}.")
    return Endings(ends, terminals & ~resets, has_outcome, resets)


def _require_one_episode(steps: Steps, ends: np.ndarray) -> None:
    """One observation more than actions is the final one only in a log of one episode."""
    if ends[:-1].any():
        raise CdsError(
            f"{steps.names['observations']!r} has {len(steps) + 1:,} rows but "
            f"{steps.names['actions']!r} has {len(steps):,}, so row {len(steps)} is incomplete. "
            "Every column needs one row for each step."
        )
