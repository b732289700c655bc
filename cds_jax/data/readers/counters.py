"""Episode ids and step numbers: puts rows in order and finds where the counts break."""

import numpy as np

from cds_jax.data.readers.steps import Steps
from cds_jax.errors import CdsError


def _changes(values: np.ndarray) -> np.ndarray:
    return np.append(values[1:] != values[:-1], True)


def sort_rows(steps: Steps) -> None:
    """Groups interleaved or shuffled rows by episode, in the order of their step numbers."""
    if "episode" not in steps.arrays or steps.part_ends is not None:
        return
    ids, counts = steps.arrays["episode"], steps.arrays.get("step")
    changes = _changes(ids)
    is_grouped = len(np.unique(ids[changes])) == np.count_nonzero(changes)
    if is_grouped and (counts is None or (np.diff(counts) > 0)[~changes[:-1]].all()):
        return

    _, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
    episodes = first_rows[inverse]
    if counts is None:
        starts = np.flatnonzero(changes[:-1]) + 1
        row = starts[episodes[starts] != starts][0]
        raise CdsError(
            f"episode {ids[row]} of {steps.names['episode']!r} comes back in {steps.locate(row)}, "
            "and may be resumed or a new one. Add a step column, or give each episode its own id."
        )
    order = np.lexsort((counts, episodes))
    repeats = (np.diff(episodes[order]) == 0) & (np.diff(counts[order]) == 0)
    if repeats.any():
        row, again = order[np.argmax(repeats) :][:2]
        raise CdsError(
            f"{steps.locate(row)} and {steps.locate(again)} are both step {counts[row]:g} of "
            f"episode {ids[row]}. Remove the repeated row, give each episode its own id, "
            "or pass keys={'step': None}."
        )
    for columns in (steps.arrays, steps.infos):
        for name in columns:
            columns[name] = columns[name][order]
    steps.notes.append("The rows were out of order, and were sorted by episode and step.")


def counter_ends(steps: Steps) -> np.ndarray:
    """True before a new id, a step number that starts again, and a gap in the step numbers."""
    ends = np.zeros(len(steps), bool)
    if "episode" in steps.arrays:
        ends |= _changes(steps.arrays["episode"])
    if "step" not in steps.arrays:
        return ends

    counts, name = steps.arrays["step"], steps.names["step"]
    advances = np.diff(counts)
    inside = ~ends[:-1]
    restarts = inside & (advances <= 0)
    if 2 * np.count_nonzero(restarts) > np.count_nonzero(inside):
        if "next_observations" not in steps.arrays:
            raise CdsError(
                f"{name!r} mostly stalls or runs backwards. Sort the rows by time, or ignore "
                "the column with keys={'step': None}."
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
                f"Gaps in {name!r}: {np.count_nonzero(gaps):,}, the first after step "
                f"{counts[np.argmax(gaps)]:g}. Each one ends an episode."
            )
        ends[:-1] |= gaps | restarts
    return ends
