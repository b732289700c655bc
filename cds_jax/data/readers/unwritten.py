"""Rows that hold no step: the unused part of a preallocated buffer, and padding."""

from collections.abc import Callable, Iterable

import numpy as np

from cds_jax.data.episodes import blocks, episode_lengths, find_breaks
from cds_jax.data.readers.counters import id_ends
from cds_jax.data.readers.motion import sample
from cds_jax.data.readers.rows import Steps

_VALUES = ("observations", "actions", "rewards", "next_observations")


def _is_zero(values: np.ndarray) -> np.ndarray:
    return values == 0


def _is_empty(values: np.ndarray) -> np.ndarray:
    return (values == 0) | np.isnan(values)


def _rows_where(
    steps: Steps, roles: Iterable[str], holds: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """True where every value of these columns passes a test."""
    found = np.ones(len(steps), bool)
    columns = [steps.arrays[role].reshape(len(steps), -1) for role in roles if role in steps.arrays]
    for block in blocks(len(steps)):
        for column in columns:
            # The first entry rules out nearly every row of an ordinary log.
            found[block] &= holds(column[block, 0])
            if not found[block].any():
                break
            found[block] &= holds(column[block]).all(axis=1)
    return found


def blank_rows(steps: Steps) -> np.ndarray:
    """True where the observation, action, reward and outcome are nothing but zeros or NaN."""
    return _rows_where(steps, _VALUES, _is_empty)


def _previous(marks: np.ndarray, boundaries: np.ndarray) -> np.ndarray:
    """Each row's mark moved to the following row of the same stretch."""
    return np.append(False, (marks & ~boundaries)[:-1])


def _runs(rows: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row of each run of true rows. A run also stops at `stops`."""
    goes_on = rows & np.append(rows[1:], False) & ~stops
    return np.flatnonzero(rows & ~np.append(False, goes_on[:-1])), np.flatnonzero(rows & ~goes_on)


def _mark(rows: int, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    edges = np.zeros(rows + 1, np.int8)
    edges[firsts] += 1
    edges[lasts + 1] -= 1
    return np.cumsum(edges[:-1], dtype=np.int8) > 0


def _is_a_step_from_zero(steps: Steps, rows: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Whether these observations are no further from zero than the steps at `moving` are long."""
    observations = steps.arrays["observations"]
    inner = sample(np.flatnonzero(moving))
    if not len(inner):
        return np.ones(len(rows), bool)
    moves = np.abs(observations[inner + 1].astype(np.float64) - observations[inner])
    longest = np.quantile(np.nan_to_num(moves), 0.95, axis=0, method="higher")
    return (np.abs(observations[rows]) <= 1.5 * longest).all(axis=1)


def _vouched_for(
    steps: Steps, firsts: np.ndarray, lasts: np.ndarray, visits_zero: bool
) -> np.ndarray:
    """The runs of zeros that flags or counters show to be steps.

    `visits_zero` says whether other rows start from an observation of zeros.
    """
    flagged, boundaries = steps.flagged(), steps.boundaries()
    follows_flag = _previous(flagged, boundaries)
    if steps.is_stacked:
        is_padding = boundaries[lasts] & follows_flag[firsts]
        return flagged[lasts] & ~follows_flag[lasts] & ~is_padding
    vouched = flagged[lasts] & (visits_zero | ~follows_flag[lasts])  # Padding may repeat the flag.
    if steps.part_ends is not None:  # An episode that was stored apart was written.
        vouched |= boundaries[firsts - 1]
    if visits_zero:
        vouched |= firsts == lasts
    if visits_zero and "step" in steps.arrays:
        vouched |= steps.arrays["step"][lasts] > 0
    if "episode" in steps.arrays:
        ids = steps.arrays["episode"]
        has_id = ids[firsts] > 0 if ids.dtype.kind in "biuf" else ids[firsts].astype(bool)
        is_new = ids[firsts] != ids[firsts - 1]
        vouched = (vouched | (has_id & is_new)) & (is_new | ~follows_flag[firsts] | flagged[lasts])
    return vouched


def _unwritten_zeros(steps: Steps, zeros: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """The rows of zeros that are no robot at rest, which arrives at zero or sets off from it."""
    boundaries, flagged = steps.boundaries(), steps.flagged()
    ending, stops = flagged & ~_previous(flagged, boundaries), id_ends(steps)
    firsts, lasts = _runs(zeros, stops | ending)
    before, after = firsts - 1, np.minimum(lasts + 1, len(steps) - 1)
    opens, is_tail, lengths = (stops | flagged)[before], stops[lasts], lasts - firsts + 1
    moving = ~(blank | np.roll(blank, -1) | stops | flagged)
    visits_zero = bool((_rows_where(steps, ["observations"], _is_zero) & ~blank).any())
    # Where nothing marks resets, any row may open an episode.
    may_open = opens | (visits_zero and not flagged.any())

    if "next_observations" in steps.arrays:
        observations, outcomes = steps.arrays["observations"], steps.arrays["next_observations"]
        arrives, leaves = ~outcomes[before].any(axis=1), ~observations[after].any(axis=1)
        # A final observation has padding for its action and its outcome.
        coasts = _is_a_step_from_zero(steps, before, moving) & ~flagged[before - 1]
        arrives &= coasts | steps.arrays["actions"][before].any(axis=1)
        is_rest = (arrives & ~opens) | (leaves & may_open & ~is_tail)
        loose = find_breaks(observations, outcomes) & ~(blank | stops | flagged)
        if visits_zero and 2 * np.count_nonzero(loose) > np.count_nonzero(~blank):
            # In a shuffled log, neighbours say nothing and only a long run stands out.
            is_rest = lengths <= 2 * lengths[~is_tail].max(initial=1)
    else:
        arrives, leaves = (_is_a_step_from_zero(steps, rows, moving) for rows in (before, after))
        is_rest = (arrives & ~opens & (leaves | is_tail)) | (leaves & may_open & ~is_tail)
        is_rest |= (lengths == 1) & ~is_tail
        if np.count_nonzero(ending) > 1:  # A time limit would have ended so long a rest.
            is_rest &= lengths <= 2 * episode_lengths(ending[~zeros]).max(initial=0)
    is_rest |= _vouched_for(steps, firsts, lasts, visits_zero)
    return _mark(len(steps), firsts[~is_rest], lasts[~is_rest])


def _last_observations(steps: Steps, unwritten: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Rows before the padding that hold a final observation and no step."""
    boundaries = steps.boundaries()
    before_padding = np.append(unwritten[1:], False) & ~boundaries
    if steps.is_stacked:
        before_padding |= boundaries & (_previous(steps.flagged(), boundaries) | faulty)
    if "next_observations" not in steps.arrays:
        before_padding &= faulty  # With finite values, it serves as the outcome of the row before.
    if not before_padding.any():
        return before_padding
    return before_padding & _rows_where(steps, _VALUES[1:], _is_empty)


def _frozen_tails(steps: Steps) -> np.ndarray:
    """Rows after an episode's end that repeat one observation up to the end of the axis."""
    observations, boundaries = steps.arrays["observations"], steps.boundaries()
    repeats = np.zeros(len(steps), bool)
    for block in blocks(len(steps) - 1):
        repeats[1:][block] = (observations[1:][block] == observations[block]).all(axis=1)
    repeats &= ~np.roll(boundaries, 1)
    firsts, lasts = _runs(repeats, boundaries)
    flagged = steps.flagged() & ~boundaries
    # The padding repeats the last step itself, or else its own first row.
    has_own_value = flagged[firsts - 2] & ~boundaries[firsts - 1] & (firsts > 1)
    is_padding = boundaries[lasts] & (flagged[firsts - 1] | has_own_value)
    return _mark(len(steps), (firsts - has_own_value)[is_padding], lasts[is_padding])


def _is_padding_mask(steps: Steps, mask: np.ndarray, blank: np.ndarray) -> bool:
    """Whether a mask is 0 on padding, and not on the last step of each episode."""
    boundaries, flagged = steps.boundaries(), steps.flagged()
    firsts, lasts = _runs(~mask, boundaries)
    if not len(firsts) or not (boundaries[lasts] | boundaries[firsts - 1]).all():
        return False
    if blank[firsts].all() or _previous(flagged, boundaries)[firsts].all():
        return True
    has_blank_rest = blank[lasts].any() and not blank[firsts].any()
    if has_blank_rest and "next_observations" in steps.arrays:
        has_blank_rest = bool(np.nan_to_num(steps.arrays["actions"][firsts]).any())
    return bool((lasts > firsts).any() and not (flagged[firsts].all() or has_blank_rest))


def masked_rows(steps: Steps, blank: np.ndarray, is_chosen: bool) -> np.ndarray:
    """The rows that a mask marks as padding. Takes that mask out of the steps."""
    for role in ("written", "masks", "valids"):
        mask = steps.arrays.get(role)
        if mask is None or not (steps.is_stacked or role == "written"):
            continue
        name = steps.names[role]
        is_told = role == "written" and (is_chosen or "collector" in name or mask.all())
        if is_told or _is_padding_mask(steps, mask, blank):
            del steps.arrays[role]
            if count := np.count_nonzero(~mask):
                steps.notes.append(f"Left out {count:,} rows of padding, where {name!r} is 0.")
            return ~mask
        if role == "written":
            del steps.arrays[role]
            steps.notes.append(
                f"{name!r} was not used. If it is 0 on padding, pass keys={{'written': {name!r}}}; "
                f"if on terminal steps, keys={{'masks': {name!r}}}."
            )
    return np.zeros(len(steps), bool)


def find_unwritten(steps: Steps, blank: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """The rows that the values themselves show to be no steps.

    Args:
        steps: With each environment's rows together.
        blank: The result of `blank_rows`.
        faulty: True on rows with a value that is not finite.
    """
    unwritten = np.zeros(len(steps), bool)
    if blank.any() and not blank.all():
        zeros = _rows_where(steps, _VALUES, _is_zero)
        unwritten = blank & _rows_where(steps, _VALUES[:1], np.isnan)
        if zeros.any():
            unwritten |= _unwritten_zeros(steps, zeros, blank)
    if steps.is_stacked:
        unwritten |= _frozen_tails(steps)
    unwritten |= _last_observations(steps, unwritten, faulty)
    if count := np.count_nonzero(unwritten):
        steps.notes.append(
            f"Left out {count:,} rows of padding or that were never written, the first in "
            f"{steps.place(np.argmax(unwritten))}. They hold only zeros or NaN, or repeat one "
            "observation after an episode's end."
        )
    return unwritten
