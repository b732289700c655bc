"""Puts rows in the order that ids, counters and times state, and finds where they break."""

import numpy as np

from cds_jax.data.motion import sample
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.rows import Steps, changes
from cds_jax.data.readers.words import plain
from cds_jax.errors import CdsError

_DAY = 86_400
_COUNTERS = ("step", "time")


def _first_rows(ids: np.ndarray) -> np.ndarray:
    """For each row, the first row that has its id."""
    _, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
    return first_rows[inverse]


def _is_grouped(steps: Steps) -> bool:
    """Whether the rows of each episode stand together, between the cuts."""
    ends = steps.id_ends()
    owners = (np.cumsum(steps.cuts[ends]) - steps.cuts[ends]) * len(steps)
    return len(np.unique(owners + _first_rows(steps.arrays["episode"][ends]))) == ends.sum()


def separate_environments(steps: Steps, options: Options) -> None:
    """Puts each environment's rows together, in the direction of time."""
    if options.newest_first:
        steps.regroup(steps.stretches(), -np.arange(len(steps)))
    ids = steps.arrays.pop("environment", None)
    if steps.is_stacked:
        return
    if options.num_envs:
        steps.regroup(steps.stretches() * options.num_envs + steps.origins() % options.num_envs)
    elif ids is not None and (options.autoreset is True or "next_observations" not in steps.arrays):
        is_sorted = "episode" not in steps.arrays or _is_grouped(steps)
        if is_sorted and not (changes(ids) & ~steps.flagged() & ~steps.id_ends()).any():
            steps.cuts |= changes(ids)
        elif 2 * len(np.unique(ids)) <= len(ids):
            steps.regroup(steps.stretches() * len(steps) + _first_rows(ids))
            steps.notes.append(
                f"Separated the rows by {steps.name('environment')}. If it names no environments, "
                "pass keys={'environment': None}."
            )


def _join_date_and_time(steps: Steps) -> None:
    """Makes one clock of a date and a time of day. Without a date, midnight starts a new day."""
    dates, times = steps.arrays.pop("date", None), steps.arrays.get("time")
    if dates is not None and times is None:
        steps.arrays["time"], steps.labels["time"] = dates, steps.labels["date"]
    elif times is not None and times.min() >= 0 and times.max() < _DAY:
        if dates is not None and not (dates % _DAY).any():
            times += dates
        elif (midnights := np.diff(times, prepend=0) < -0.9 * _DAY).any():
            unwrapped = times + _DAY * np.cumsum(midnights)
            steps.arrays["time"] = unwrapped if (np.diff(unwrapped) >= 0).all() else times


def _is_even(advances: np.ndarray) -> bool:
    """Whether these are the ticks of a clock, and not the differences of some measurement."""
    tick = np.median(advances)
    return bool(tick > 0 and np.mean(np.abs(advances - tick) < 0.3 * tick) > 0.55)


def _sort(steps: Steps, role: str, options: Options) -> None:
    """Sorts each episode's rows, unless the counter falls only because it starts again."""
    counts, name, ends = steps.arrays[role], steps.name(role), steps.id_ends()
    inside = ~ends[:-1]
    advances = np.diff(counts)[inside]
    must_differ = role == "step" and "episode" in steps.arrays
    falls = (advances < 0) & ~(steps.flagged() | np.roll(steps.flag("starts"), -1))[:-1][inside]
    if not ((advances <= 0).any() if must_differ else falls.any()):
        return
    ties = np.arange(len(steps)) * (-1 if advances.max() <= 0 else 1)
    episodes = np.cumsum(ends) - ends
    order = np.lexsort((ties, counts, episodes))
    ticks = np.diff(counts[order])[inside]
    is_vague = plain(name) in ("t", "time", "times") and role not in options.keys
    if is_vague and counts.dtype == float and not (_is_even(advances) or _is_even(ticks)):
        del steps.arrays[role]
        steps.notes.append(
            f"{name} rises and falls unevenly, so it was not taken for a clock. If it is one, "
            f"pass keys={{{role!r}: {name}}}."
        )
        return
    repeats = np.count_nonzero(ticks == 0) > (0 if must_differ else np.count_nonzero(advances == 0))
    is_mixed = falls.mean() > 0.25 and (counts[1:][inside][falls] > counts.min()).any()
    if repeats and (must_differ or is_mixed):
        row, again = order[np.flatnonzero(inside)[np.argmin(ticks)] :][:2]
        raise CdsError(
            f"{steps.place(row)} and {steps.place(again)} have the same {name}, so their order is "
            "unknown. Remove the repeated row, give each episode its own id, pass num_envs or "
            f"newest_first, or ignore the column with keys={{{role!r}: None}}."
        )
    if not (is_mixed or repeats or must_differ):  # Sorted runs that overlap would crowd each other.
        near = 0.75 * np.median(advances)
        repeats = (ticks < near).sum() > (advances < near).sum()
    if not repeats:
        steps.regroup(steps.stretches(), episodes, counts, ties)
        steps.notes.append(f"The rows were out of order, and were sorted by {name}.")


def _drop_repeats(steps: Steps) -> None:
    """Exports that overlap hold some rows twice: the same time and id, and the same values."""
    times, ids = steps.arrays["time"], steps.arrays.get("episode", steps.stretches())
    if (np.diff(times) > 0)[~steps.id_ends()[:-1]].all():
        return
    order = np.lexsort((times, _first_rows(ids), steps.stretches()))
    ties = np.flatnonzero(~(changes(times[order]) | changes(ids[order]) | steps.cuts))
    first, again = order[ties], order[ties + 1]
    # A clock that starts again repeats its first time, and a coarse one repeats most of its times.
    is_rare = 0 < len(ties) < len(steps) / 3 and times[first].min() > times.min()
    if is_rare and all(np.array_equal(x[first], x[again]) for x in steps.arrays.values()):
        steps.leave_out(np.isin(np.arange(len(steps)), again), "that repeat others", cut=False)


def sort_rows(steps: Steps, options: Options) -> None:
    """Groups interleaved or shuffled rows by episode, in the order of their steps or times."""
    _join_date_and_time(steps)
    if "time" in steps.arrays:
        _drop_repeats(steps)
    arrays, is_whole = steps.arrays, "next_observations" in steps.arrays
    roles = [role for role in _COUNTERS if role in arrays]
    if steps.is_stacked or (is_whole and "episode" not in arrays):
        return
    if "episode" in arrays and not _is_grouped(steps):
        episodes = _first_rows(steps.stretches() * len(steps) + _first_rows(arrays["episode"]))
        if is_whole and not (roles and _are_distinct(episodes, arrays[roles[0]])):
            for role in ("episode", *roles):  # Each row is a whole transition, in any order.
                del arrays[role]
            return
        if not roles:
            row = np.argmax(np.roll(steps.id_ends(), 1) & (episodes < np.arange(len(steps))))
            raise CdsError(
                f"episode {arrays['episode'][row]} of {steps.name('episode')} comes back in "
                f"{steps.place(row)}, and may be resumed or a new one. Name a column that orders "
                "the rows with keys={'step': NAME}, pass num_envs, or give each episode its own id."
            )
        steps.regroup(steps.stretches(), episodes)
    if (
        len(roles) > 1
        and "episode" not in arrays
        and _are_distinct(steps.stretches(), arrays["time"])
    ):
        roles.reverse()  # A step number that starts again with each episode orders nothing.
    if roles:
        _sort(steps, roles[0], options)


def _are_distinct(groups: np.ndarray, counts: np.ndarray) -> bool:
    order = np.lexsort((counts, groups))
    return bool((changes(groups[order]) | changes(counts[order])).all())


def _longest_step(advances: np.ndarray) -> float:
    """Jitter shortens as many steps as it lengthens, so the shortest ones show how far it goes."""
    positive = sample(advances[advances > 0])
    tick = np.quantile(positive, 0.25, method="lower")
    for _ in range(6):
        tick = np.median(positive[positive < 1.5 * tick])
    shortest = 0 if 0.01 < np.mean(advances == 0) < 0.5 else np.quantile(positive, 0.01)
    return float(tick + max(0.5 * tick, 1.35 * (tick - shortest)))


def find_restarts_and_gaps(steps: Steps, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """True before a counter that starts again, and before a gap in one."""
    restarts, gaps = np.zeros((2, len(steps)), bool)
    inside, roles = ~steps.id_ends(), [role for role in _COUNTERS if role in steps.arrays]
    for role in roles:
        name, advances = steps.name(role), np.diff(steps.arrays[role], append=0)
        ignore, unflagged = f"keys={{{role!r}: None}}", inside & ~steps.flagged()
        falls = inside & (advances <= 0 if role == "step" else advances < 0)
        if np.count_nonzero(falls & unflagged) > np.count_nonzero(unflagged) / 2:
            if "next_observations" in steps.arrays:
                continue
            raise CdsError(
                f"{name} mostly stalls or runs backwards, from {steps.place(np.argmax(falls))} on. "
                f"If environments take turns, pass num_envs. Or ignore the column with {ignore}."
            )
        if (new := falls & unflagged & ~restarts).any():
            steps.notes.append(
                f"Restarts of {name}, which each end an episode: {steps.count(new)}. If it does "
                f"not order the rows, pass {ignore}."
            )
        restarts |= falls
        if (usual := advances[unflagged & ~falls]).any():
            longest = (role == roles[-1] and options.max_gap) or _longest_step(usual)
            if (new := unflagged & ~gaps & (advances > longest)).any():
                steps.notes.append(
                    f"Gaps of over {longest:.3g} in {name}, which each end an episode: "
                    f"{steps.count(new)}. To count longer ones as a step, pass max_gap."
                )
            gaps |= new
    return restarts, gaps
