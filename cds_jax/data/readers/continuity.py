"""Checks that neighbouring rows look like successive steps, before they are paired."""

import numpy as np

from cds_jax.data.episodes import blocks
from cds_jax.data.readers.motion import FEWEST_PAIRS, Ruler, fit_dynamics, sample
from cds_jax.data.readers.rows import Steps
from cds_jax.errors import listing

_SHORTEST_EPISODE = 8
_LOOK_AHEAD = 16
_FIX = "Add next observations, or columns for the episode and the step"


def _is_shuffled(ruler: Ruler, rows: np.ndarray, ends: np.ndarray) -> bool:
    """Whether in no dimension a row is nearer to the next than to any other of its episode."""
    lasts = np.flatnonzero(ends)
    episodes = np.searchsorted(lasts, rows)
    first, last = np.append(0, lasts + 1)[episodes], lasts[episodes]
    is_long = last - first + 1 >= _SHORTEST_EPISODE
    rows, first, last = rows[is_long], first[is_long], last[is_long]
    if len(rows) < 2 * FEWEST_PAIRS:
        return False
    others = np.random.default_rng(0).integers(first, last)
    others += others >= rows
    observations = ruler.observations
    near, far = (ruler.gaps(observations[rows], observations[side]) for side in (rows + 1, others))
    lead, error = np.abs((far - near).mean(axis=0)), (far - near).std(axis=0) / np.sqrt(len(rows))
    is_ordered = (lead > 4 * error) & (lead > 0.05 * far.mean(axis=0))
    return bool(far.any() and not is_ordered.any() and near.mean() > 0.75 * far.mean())


def _takes_turns(ruler: Ruler, rows: np.ndarray) -> bool:
    """Whether rows often jump away, and one a little later goes on from where they were."""
    total = len(ruler.observations)
    rows = sample(rows[rows + _LOOK_AHEAD < total], 512)
    if len(rows) < 2 * FEWEST_PAIRS:
        return False
    steps = ruler.between(rows, rows + 1)
    is_jump = steps > 0.4 * ruler.far
    # A fast gait also comes back soon, but two of its steps lead further than one.
    if is_jump.mean() < 0.2 or ruler.between(rows, rows + 2).mean() > 1.3 * steps.mean():
        return False
    rows = rows[is_jump, None]
    later = rows + np.arange(2, _LOOK_AHEAD + 1)
    anywhere = np.random.default_rng(0).integers(total, size=later.shape)
    resumed, by_chance = (np.median(ruler.between(rows, s).min(axis=1)) for s in (later, anywhere))
    return bool(resumed < 0.6 * by_chance and resumed < 0.2 * np.median(steps[is_jump]))


def _jumps(ruler: Ruler, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The rows after which most of the observation changes as if the next row were unrelated."""
    observations = ruler.observations
    gaps = ruler.gaps(observations[rows], observations[rows + 1])
    # A switch or a goal, which seldom changes, jumps by its nature.
    moving = np.flatnonzero(np.median(gaps, axis=0) > 0)[:8]
    if not len(moving):
        return rows[:0]
    dimensions = ruler.dimensions[moving]
    limits = np.maximum(4 * np.quantile(gaps[:, moving], 0.75, axis=0), 0.1) * ruler.spreads[moving]
    found = []
    for block in blocks(len(observations) - 1):
        values = observations[block.start : block.stop + 1, dimensions].astype(np.float64)
        is_large = np.abs(np.diff(values, axis=0)) > limits
        found.append(block.start + np.flatnonzero(2 * is_large.sum(axis=1) >= len(moving)))
    jumps = np.concatenate(found)
    return jumps[~ends[jumps]]


def _period(jumps: np.ndarray, ends: np.ndarray) -> int | None:
    """The number of rows between jumps, if they come like clockwork."""
    if len(jumps) < 4:
        return None
    gaps, counts = np.unique(np.diff(jumps), return_counts=True)
    period = int(gaps[np.argmax(counts)])
    on_time = np.count_nonzero((jumps + 1) % period == 0)
    expected = np.count_nonzero(~ends[period - 1 :: period])
    return period if period > 2 and on_time > max(0.8 * len(jumps), 0.5 * expected) else None


def _check_seam(steps: Steps, ruler: Ruler, jumps: np.ndarray, rows: np.ndarray) -> None:
    """Notes a single jump in each environment's rows, and cuts there if the rows form a ring."""
    lasts = np.flatnonzero(steps.boundaries())
    others = np.setdiff1d(rows, jumps)
    if not 0 < len(jumps) < len(others):
        return
    sizes = ruler.between(jumps, jumps + 1)
    # A glitch jumps twice, there and back, and real events come more than once too.
    runner_up = np.sort(sizes)[: -len(lasts)].max(initial=0)
    longest = max(np.quantile(ruler.between(others, others + 1), 0.999), runner_up)
    jumps, sizes = jumps[sizes > 2 * longest], sizes[sizes > 2 * longest]
    if not len(jumps) or (np.diff(np.searchsorted(lasts, jumps)) == 0).any():
        return
    places = listing([steps.place(row) for row in jumps[:4]], 3)
    found = f"The observation jumps after {places}, where nothing marks a reset"
    wraps = ruler.between(lasts, np.append(0, lasts[:-1] + 1))
    if np.median(wraps) <= longest and not steps.flagged()[lasts].all():
        steps.cut_after(jumps)
        steps.notes.append(
            f"{found}, and the last row leads into the first. That is the seam of a ring buffer, "
            "so an episode ends there."
        )
    elif np.median(sizes) > 0.5 * ruler.far:
        steps.notes.append(
            f"{found}. If that is a reset or the seam of a ring buffer, set a timeout there."
        )


def check_continuity(steps: Steps, ends: np.ndarray) -> None:
    """Notes rows that are shuffled, interleaved or joined without a mark. May add cuts."""
    rows = sample(np.flatnonzero(~ends))
    if len(rows) < FEWEST_PAIRS or not (ruler := Ruler.of(steps.arrays["observations"])).far:
        return
    fit = fit_dynamics(steps, ruler, rows, rows + 1)
    if fit.gain < 0.3 and _is_shuffled(ruler, rows, ends):
        steps.notes.append(
            "Neighbouring rows are no more alike than any others, as if they were shuffled or "
            "interleaved. If so, pairing each row with the next gives wrong transitions. "
            f"{_FIX}."
        )
    elif fit.gain < 0.3 and fit.error.mean() > 0.2 and _takes_turns(ruler, rows):
        steps.notes.append(
            "Many rows are continued a few rows later and not by the next, as if environments "
            f"were interleaved in no fixed order. If so, the transitions are wrong. {_FIX}, or "
            "name a column of environments with keys={'environment': NAME}."
        )
    elif period := _period(jumps := _jumps(ruler, rows, ends), ends):
        steps.notes.append(
            f"The observation jumps every {period:,} rows, first after {steps.place(jumps[0])}, "
            "as if episodes or pieces of interleaved environments were joined there. Nothing "
            f"marks those resets, so transitions cross them. {_FIX}."
        )
    elif steps.part_ends is None:
        _check_seam(steps, ruler, jumps, rows)
