"""Environment ids, episode ids and step numbers: puts rows in order and finds where they break."""

import numpy as np

from cds_jax.data.episodes import find_breaks
from cds_jax.data.readers.rows import Steps
from cds_jax.errors import CdsError

# Fewer step numbers than this may be evenly spaced by chance.
_FEWEST_STEPS = 8


def _changes(values: np.ndarray) -> np.ndarray:
    return np.append(values[1:] != values[:-1], True)


def _is_grouped(ids: np.ndarray) -> bool:
    changes = _changes(ids)
    return len(np.unique(ids[changes])) == np.count_nonzero(changes)


def _first_rows(ids: np.ndarray) -> np.ndarray:
    """For each row, the first row that has its id."""
    _, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
    return first_rows[inverse]


def _is_even(advances: np.ndarray) -> bool:
    """Whether these are the ticks of a clock, and not the differences of some measurement."""
    if len(advances) < _FEWEST_STEPS:
        return False
    low, high = np.quantile(advances, [0.2, 0.8])
    return bool(low > 0 and high < 2 * low)


def _number_episodes_across(steps: Steps, owners: np.ndarray) -> None:
    """Makes episode ids distinct, if each environment counts its own."""
    episodes = _first_rows(steps.arrays["episode"])
    if (owners[episodes] != owners).any():
        steps.arrays["episode"] = _first_rows(owners * len(steps) + episodes)


def separate(steps: Steps, owners: np.ndarray) -> None:
    """Puts each environment's rows together. `owners` numbers the environment of each row."""
    if "episode" in steps.arrays:
        _number_episodes_across(steps, owners)
    order = np.argsort(owners, kind="stable")
    steps.reorder(order)
    steps.cut_after(_changes(owners[order]))


def group_environments(steps: Steps) -> None:
    """Separates the rows of environments that take turns, by the column that names them."""
    ids = steps.arrays.pop("environment", None)
    if ids is None or steps.part_ends is not None or "next_observations" in steps.arrays:
        return
    is_unmarked = _changes(ids) & ~steps.flagged() & ~steps.boundaries()
    owners = _first_rows(ids)
    count = np.count_nonzero(owners == np.arange(len(steps)))
    if count == 1 or 2 * count > len(steps):
        return
    if "episode" in steps.arrays:
        _number_episodes_across(steps, owners)
        if "step" in steps.arrays or _is_grouped(steps.arrays["episode"]):
            return
    if is_unmarked.any():
        separate(steps, owners)
        steps.notes.append(
            f"Separated the interleaved rows of {count:,} environments by "
            f"{steps.names['environment']!r}. If it names none, pass keys={{'environment': None}}."
        )


def _sort_by_step(steps: Steps) -> None:
    """Orders a log that has step numbers but no episode ids, if they leave only one order."""
    counts, name = steps.arrays["step"], steps.names["step"]
    boundaries = steps.boundaries()
    advances = np.diff(counts)[~boundaries[:-1]]
    if 4 * np.count_nonzero(advances < 0) <= len(advances):
        return
    stretches = np.cumsum(boundaries) - boundaries
    order = np.lexsort((counts, stretches))
    ticks = np.diff(counts[order])[~boundaries[:-1]]
    if not (ticks.all() and _is_even(ticks)):
        if not _is_even(-advances):
            return
        order = np.lexsort((-np.arange(len(steps)), stretches))
    steps.reorder(order)
    steps.cut_after(boundaries)
    steps.notes.append(f"The rows were reversed or out of order, and were sorted by {name!r}.")


def _stand_alone(steps: Steps) -> bool:
    """Sets the counters aside if the rows are out of order but each is a whole transition."""
    if "next_observations" not in steps.arrays:
        return False
    breaks = find_breaks(steps.arrays["observations"], steps.arrays["next_observations"])
    if not (breaks & ~steps.flagged() & ~steps.boundaries()).any():
        return False
    del steps.arrays["episode"]
    steps.arrays.pop("step", None)
    return True


def identifies_rows(steps: Steps) -> bool:
    """Whether episode ids and step numbers give the order, as no two neighbours share both."""
    if not {"episode", "step"} <= steps.arrays.keys():
        return False
    return bool((_changes(steps.arrays["episode"]) | _changes(steps.arrays["step"])).all())


def sort_rows(steps: Steps) -> None:
    """Groups interleaved or shuffled rows by episode, in the order of their step numbers."""
    if steps.part_ends is not None:
        return
    if "episode" not in steps.arrays:
        if "step" in steps.arrays and "next_observations" not in steps.arrays:
            _sort_by_step(steps)
        return
    if steps.is_stacked:  # Time is an axis, and each environment may count its own episodes.
        return
    ids, counts = steps.arrays["episode"], steps.arrays.get("step")
    changes = _changes(ids)
    if _is_grouped(ids) and (counts is None or (np.diff(counts) > 0)[~changes[:-1]].all()):
        return

    episodes = _first_rows(ids)
    if counts is None:
        if _stand_alone(steps):
            return
        starts = np.flatnonzero(changes[:-1]) + 1
        row = starts[episodes[starts] != starts][0]
        raise CdsError(
            f"episode {ids[row]} of {steps.names['episode']!r} comes back in {steps.place(row)}, "
            "and may be resumed or a new one. If the rows are interleaved or shuffled, add a step "
            "column or name one with keys={'step': NAME}. Otherwise give each episode its own id."
        )
    order = np.lexsort((counts, episodes))
    repeats = (np.diff(episodes[order]) == 0) & (np.diff(counts[order]) == 0)
    if repeats.any():
        if _stand_alone(steps):
            return
        row, again = order[np.argmax(repeats) :][:2]
        raise CdsError(
            f"{steps.place(row)} and {steps.place(again)} are both step {counts[row]:g} of "
            f"episode {ids[row]}. Remove the repeated row, give each episode its own id, name a "
            "column of environments with keys={'environment': NAME}, or pass keys={'step': None}."
        )
    steps.reorder(order)
    steps.notes.append("The rows were out of order, and were sorted by episode and step.")


def id_ends(steps: Steps) -> np.ndarray:
    """True before a new episode id, and wherever else the rows were not logged in one piece."""
    ends = steps.boundaries()
    return ends | _changes(steps.arrays["episode"]) if "episode" in steps.arrays else ends


def counter_ends(steps: Steps) -> np.ndarray:
    """True before a new id, a step number that starts again, and a gap in the step numbers."""
    ends = id_ends(steps)
    if "step" not in steps.arrays:
        return ends

    counts, name = steps.arrays["step"], steps.names["step"]
    advances = np.diff(counts)
    inside = ~ends[:-1]
    restarts = inside & (advances <= 0)
    # Shuffled rows fall back half of the time, and not only to the first step.
    falls = np.count_nonzero(restarts & (counts[1:] > counts.min()))
    if max(2 * np.count_nonzero(restarts), 3 * falls - _FEWEST_STEPS) > np.count_nonzero(inside):
        if "next_observations" not in steps.arrays:
            raise CdsError(
                f"{name!r} mostly stalls or runs backwards, as in a reversed, shuffled or "
                "interleaved log. Sort the rows by time, add episode ids, or ignore the column "
                "with keys={'step': None}."
            )
        return ends
    if restarts.any():
        steps.notes.append(
            f"Restarts of {name!r}: {np.count_nonzero(restarts):,}. Each one ends an episode. If "
            "it does not count steps, pass keys={'step': None}."
        )
    forward = inside & (advances > 0)
    if forward.any():
        gaps = forward & (advances > 1.5 * np.quantile(advances[forward], 0.5, method="lower"))
        if gaps.any():
            steps.notes.append(
                f"Gaps in {name!r}: {np.count_nonzero(gaps):,}, the first after "
                f"{steps.place(np.argmax(gaps))}. Each one ends an episode."
            )
        ends[:-1] |= gaps | restarts
    return ends
