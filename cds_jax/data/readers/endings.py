"""Works out from a log's flags where its episodes end, and which endings are terminal."""

import dataclasses
import itertools

import numpy as np

from cds_jax.data.chains import NONE, chain_lengths, link
from cds_jax.data.episodes import episode_lengths, find_breaks
from cds_jax.data.readers import antmaze
from cds_jax.data.readers.options import Keys, Options
from cds_jax.data.readers.order import find_restarts_and_gaps
from cds_jax.data.readers.placeholders import find_final_rows
from cds_jax.data.readers.rows import Steps, empty_rows
from cds_jax.errors import CdsError

# Columns that mark every episode's end, and not only the terminal ones.
_END_MARKERS = {"timeouts", "dones", "valids", "masks", "step", "time"}


@dataclasses.dataclass(frozen=True)
class Endings:
    """Each is [steps].

    Attributes:
        ends: True where the following row is not the next step.
        marks: Those of `ends` that ids, counters and the format show, without a flag.
        gaps: Those of `ends` at which rows are missing, and the source's episode goes on.
        terminals: True where no reward can follow.
        has_outcome: True where the next observation is known.
        final: True on rows that hold an episode's final observation and no step.
        successors: The row that continues each row, if the next observations show another order.
    """

    ends: np.ndarray
    marks: np.ndarray
    gaps: np.ndarray
    terminals: np.ndarray
    has_outcome: np.ndarray
    final: np.ndarray
    successors: np.ndarray | None


def _terminals_among_dones(steps: Steps, ends: np.ndarray, chain: np.ndarray | None) -> np.ndarray:
    """Tells terminals from time limits in a `done` column, which may hold both."""
    dones, timeouts, name = steps.flag("dones"), steps.flag("timeouts"), steps.name("dones")
    if "timeouts" in steps.arrays or not dones.any():
        return dones & ~timeouts if dones[timeouts].all() else dones
    # A time limit shows as several episodes of one length that none exceeds.
    rows, lengths = np.flatnonzero(ends | dones), episode_lengths(ends | dones)
    if chain is not None:
        lengths = chain_lengths(chain, (ends & ~steps.cuts) | dones)[rows]
    at_limit = rows[(lengths == (limit := lengths.max())) & dones[rows]]
    at_limit = at_limit if len(at_limit) > 1 and limit > 1 else at_limit[:0]
    dones[at_limit] = False
    limits = f" and {len(at_limit):,} as a time limit of {limit:,} steps" if len(at_limit) else ""
    steps.notes.append(
        f"{name} does not tell terminals from time limits. Read {np.count_nonzero(dones):,} as "
        f"terminal{limits}. Say which they are with keys={{'terminals': {name}}} or "
        f"keys={{'timeouts': {name}}}."
    )
    return dones


def _read_flags(
    steps: Steps, keys: Keys, ends: np.ndarray, successors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The terminals, and the rows on which the flags say that an episode stops."""
    arrays, flagged = steps.arrays, steps.flag("terminals") | steps.flag("dones")
    for role, meaning in (("valids", "end an episode, as in OGBench"), ("masks", "are terminal")):
        if role in arrays and role not in keys and (role == "valids" or "terminals" not in keys):
            steps.notes.append(
                f"Rows where {steps.name(role)} is 0 {meaning}, whatever other flags say. If it "
                f"means something else, pass keys={{{role!r}: None}}."
            )
    unmasked = ~arrays.get("masks", np.ones_like(flagged))
    if "valids" in arrays:  # OGBench's compact form sets terminals on the last two rows.
        return flagged if "terminals" in keys else unmasked, ~arrays["valids"]
    if "masks" in arrays and "terminals" not in keys:
        return unmasked, flagged if arrays.keys() & {"terminals", "dones", "ends"} else unmasked
    if "dones" in arrays and "terminals" not in arrays:
        return _terminals_among_dones(steps, ends, successors), flagged
    return steps.flag("terminals"), flagged


def _note_disagreements(steps: Steps, in_order: bool) -> None:
    """Names each pair of columns of which one says that an episode ends and the other does not."""
    claims = {role: steps.flag(role) for role in ("terminals", "timeouts", "dones", "ends")}
    if in_order:
        claims |= {"starts": np.roll(steps.flag("starts"), -1), "episode": steps.id_ends()}
    claims = {role: rows for role, rows in claims.items() if role in steps.arrays}
    for one, other in itertools.combinations(claims, 2):
        rows = claims[one] & ~claims[other]
        if other == "timeouts" or (one, other) == ("timeouts", "dones"):
            # They mark different endings, unless `done` is meant to cover both.
            rows &= other == "dones" and ("terminals" in claims or (claims[one] & ~rows).any())
        elif (one, other) == ("terminals", "dones"):
            rows |= claims[other] & ~claims[one] & ~steps.flag("timeouts")
        elif one in ("ends", "starts"):
            rows |= claims[other] & ~claims[one]
        if (rows := rows & ~(steps.cuts & (other in ("starts", "episode")))).any():
            steps.notes.append(
                f"Rows on which {steps.name(one)} and {steps.name(other)} disagree on whether the "
                f"episode ends: {steps.count(rows)}. Ignore one with keys={{{one!r}: None}} or "
                f"keys={{{other!r}: None}}."
            )


def _successors(steps: Steps, breaks: np.ndarray) -> np.ndarray | None:
    """The row that continues each row, if the next observations show another order of rows."""
    loose = breaks & ~steps.flagged() & ~steps.id_ends()
    if np.count_nonzero(loose) < 2:
        return None
    successors = link(
        steps.arrays["observations"], steps.arrays["next_observations"], breaks, breaks
    )
    return successors if np.mean(successors[loose] != NONE) > 0.5 else None


def _unflagged_ends(steps: Steps, breaks: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Resets that only the stored next observations show."""
    if 2 * np.count_nonzero(breaks & ~ends) > np.count_nonzero(~ends):
        steps.notes.append(
            "Most rows do not start where the row before ended, as in a shuffled, reversed or "
            "interleaved buffer. The transitions are sound, and training follows the chains that "
            "the next observations show. Episode lengths and returns may mean nothing."
        )
        return np.zeros_like(ends)
    if (breaks & ~ends).any():
        steps.notes.append(
            "Resets or seams that no flag marks, found from the next observations: "
            f"{steps.count(breaks & ~ends)}."
        )
    return breaks


def find_endings(steps: Steps, options: Options) -> Endings:
    """Combines all that the log says about its episodes, and notes each assumption."""
    arrays, outcomes = steps.arrays, steps.arrays.get("next_observations")
    breaks = None if outcomes is None else find_breaks(arrays["observations"], outcomes)
    successors = None if breaks is None else _successors(steps, breaks)
    if successors is not None and options.autoreset is True:
        raise CdsError("autoreset needs each environment's rows in order. Pass num_envs too.")
    _note_disagreements(steps, successors is None)
    marks, gaps = steps.id_ends() | steps.flag("ends"), np.zeros(len(steps), bool)
    if successors is None:  # These need each row's true neighbour.
        restarts, gaps = find_restarts_and_gaps(steps, options)
        marks |= restarts | np.roll(steps.flag("starts"), -1)
    if len(options.last_rows):
        marks |= np.isin(steps.origins(), options.last_rows)
    final, leads_on = find_final_rows(steps, marks, options)
    ends = marks | gaps | final
    terminals, stops = _read_flags(steps, options.keys, ends, successors)
    timeouts, unlogged = steps.flag("timeouts"), final.copy()

    if antmaze.is_antmaze(steps) and not steps.is_delimited:
        unlogged |= (resets := antmaze.find_resets(steps))
        ends |= resets | antmaze.trusted_timeouts(steps, resets)
    else:
        # An episode may outlast a flag, as a demonstration outlasts success or its time limit.
        unbroken = steps.is_delimited if breaks is None else ~breaks
        ends |= timeouts & ~(np.roll(timeouts, -1) & unbroken)
        goes_on = np.roll(stops, -1) if breaks is None else ~breaks
        ends |= stops & ~(goes_on & steps.is_delimited)
    if walking_on := np.count_nonzero(terminals & ~ends & ~leads_on):
        steps.notes.append(f"Terminal rows after which the episode goes on: {walking_on:,}.")

    if outcomes is None or breaks is None:
        if not (marks[:-1].any() or steps.is_delimited or arrays.keys() & _END_MARKERS):
            steps.notes.append(
                "Nothing marks time limits, so rows are paired up to each terminal and across "
                "any other reset. If there are such resets, list them in last_rows."
            )
        ends &= ~leads_on | gaps
        return Endings(ends, marks, gaps & ~marks, terminals & ~final, ~ends, final, None)
    is_spare_row = steps.labels["next_observations"] == steps.labels["observations"]
    is_one = not (steps.is_episodic or steps.is_stacked or "next_observations" in options.keys)
    if is_spare_row and is_one and (ends & ~gaps)[:-1].any() and options.autoreset is None:
        raise CdsError(
            f"the observations have {len(steps) + 1:,} rows but the actions {len(steps):,}, which "
            "fits only a log of one episode. Give each one row for each step, or pass autoreset."
        )
    unlogged |= empty_rows(outcomes) | (steps.flagged() & (options.autoreset == "same_step"))
    ends |= _unflagged_ends(steps, breaks, ends)
    return Endings(ends, marks, gaps & ~marks, terminals & ~final, ~unlogged, final, successors)
