"""The check of a log's values, which runs on every load and changes nothing.

It warns of rows that do not look like successive steps. It refuses a log only where the flags
confirm what the values show, since a machine with a cycle or a delay can look like any fault.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from cds_jax.data.chains import NONE
from cds_jax.data.episodes import blocks, runs
from cds_jax.data.motion import FEWEST_PAIRS, Metric, sample
from cds_jax.errors import CdsError, listing

if TYPE_CHECKING:
    from cds_jax.data.readers.endings import Endings
    from cds_jax.data.readers.options import Options
    from cds_jax.data.readers.rows import Steps

MOST_ENVIRONMENTS, SHOWN_ROWS = 4096, 20
_ORDER = "Name the columns that order the rows, as in keys={'environment': NAME, 'time': NAME}"

# What was found, and whether it makes the transitions plainly wrong.
Findings = Iterator[tuple[str, bool]]


@dataclasses.dataclass(frozen=True)
class _Evidence:
    """A log's rows, with `inner`, a sample of the steps inside its episodes."""

    steps: "Steps"
    endings: "Endings"
    options: "Options"
    inner: np.ndarray
    metric: Metric

    def moves(self, rows: np.ndarray) -> np.ndarray:
        """How far the observation moves in these steps."""
        if (outcomes := self.steps.arrays.get("next_observations")) is None:
            return self.metric.between(rows, np.minimum(rows + 1, len(self.steps) - 1))
        return self.metric.distance(self.metric.observations[rows], outcomes[rows])

    @functools.cached_property
    def usual_move(self) -> float:
        return float(np.quantile(self.moves(self.inner), 0.9))

    def fit(self, rows: np.ndarray, others: np.ndarray) -> tuple[float, float]:
        return self.metric.fit(self.steps.arrays["actions"], rows, others)

    def places(self, rows: np.ndarray, most: int = 3) -> str:
        more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
        return ", ".join(map(self.steps.place, rows[:most])) + more


def _is_better(gain: float, other: float) -> bool:
    return gain > 0.3 and 1 - other > 2 * (1 - gain)


def actions_lead(steps: "Steps", ends: np.ndarray) -> bool:
    """Whether each action plainly explains the move after its row, and not the move before."""
    if len(rows := sample(np.flatnonzero(~ends))) < FEWEST_PAIRS:
        return False
    fit = functools.partial(
        Metric.of(steps.arrays["observations"], rows).fit, steps.arrays["actions"]
    )
    return _is_better(fit(rows, rows + 1)[1], fit(rows + 1, rows)[1])


def _resets(log: _Evidence) -> Findings:
    """Environments that reset themselves spend a row on it, or overwrite the last outcome."""
    steps, endings, flagged = log.steps, log.endings, log.steps.flagged()
    lasts = np.flatnonzero(flagged & ~steps.cuts & ~np.roll(endings.final, -1))
    rows = lasts + 1 if endings.successors is None else endings.successors[lasts]
    if log.options.autoreset is not None or np.sum(rows != NONE) <= len(rows) / 2:
        return
    lasts, rows = lasts[rows != NONE], rows[rows != NONE]
    outcomes, rewards = steps.arrays.get("next_observations"), steps.arrays.get("rewards")
    if outcomes is not None and not np.array_equal(outcomes[lasts], log.metric.observations[rows]):
        return
    ending, following = (np.median(log.moves(sample(side))) for side in (lasts, rows))
    is_unpaid = not flagged[rows].any() and (rewards is None or not rewards[rows].any())
    stands_out = rewards is not None and np.mean(rewards[log.inner] == 0) ** len(rows) < 1e-3
    jumps = following > max(1.5 * log.usual_move, 2 * ending)
    if is_unpaid and (jumps or (stands_out and len(rows) > 2 and ending <= log.usual_move)):
        yield (
            f"The step after each ending ({log.places(rows)}) starts from the final observation "
            "and earns nothing, as Gymnasium's vector environments log a reset. Pass "
            "autoreset=True to leave those rows out, or autoreset=False if they are steps.",
            jumps and len(rows) > 1 and following > (1.5 if len(rows) > 4 else 3) * log.usual_move,
        )
    elif outcomes is not None and ending > 3 * log.usual_move:
        yield (
            f"The next observation at each ending ({log.places(lasts)}) jumps to the start of the "
            "following episode. If the reset overwrote it, pass autoreset='same_step'. If it is "
            "real, pass autoreset=False.",
            not endings.terminals[lasts].all(),
        )


def _zeros(log: _Evidence, blank: np.ndarray) -> Findings:
    """Runs of rows that hold only zeros, as a preallocated buffer does."""
    steps, flagged = log.steps, log.steps.flagged()
    firsts, lasts = runs(blank, log.endings.marks | flagged)
    is_suspect = (lasts > firsts) & ~flagged[lasts] & ~log.endings.ends[firsts - 1]
    if "next_observations" in steps.arrays:  # A machine at rest arrives there.
        is_suspect = (lasts > firsts + 6) & ~flagged[lasts]
        is_suspect &= steps.arrays["next_observations"][firsts - 1].any(axis=1) & (firsts > 0)
    firsts, lasts = firsts[is_suspect], lasts[is_suspect]
    jumps = log.metric.between(firsts - 1, firsts) > 2 * log.moves(log.inner).max()
    is_counted = steps.is_episodic or not steps.arrays.keys().isdisjoint(["step", "time"])
    is_tail = steps.cuts[lasts] & (not is_counted)
    if log.options.padding is None and (jumps | is_tail).any():
        yield (
            f"The rows from {log.places(firsts[jumps | is_tail])} on hold nothing but zeros. If "
            "they were never written, pass padding=0.",
            bool((jumps & is_tail).any()),
        )


def _late_flags(log: _Evidence) -> Findings:
    flagged = log.steps.flagged()
    rows = np.flatnonzero(flagged & ~log.endings.marks & ~np.roll(flagged | log.steps.cuts, 1))
    if len(rows) > 1:
        into, out_of = (np.median(log.moves(sample(side))) for side in (rows - 1, rows))
        if into > 2.5 * out_of and into > 1.5 * log.usual_move >= out_of:
            yield (
                f"The observation jumps before each flagged row ({log.places(rows)}) and not after "
                "it. Pass late_flags=True if the flags stand on each episode's first row, or "
                "newest_first=True if the rows run backwards.",
                True,
            )


def _interleaving(log: _Evidence) -> Findings:
    """Whether every few rows continue one trajectory."""
    steps, metric, flagged = log.steps, log.metric, log.steps.flagged()
    lags = min(len(steps) // 6, MOST_ENVIRONMENTS)
    rows = log.inner[log.inner < len(steps) - 2 * lags]
    is_stated = steps.is_episodic or steps.is_stacked or {"episode", "step"} <= steps.arrays.keys()
    if log.options.num_envs or is_stated or lags < 2 or len(rows) < FEWEST_PAIRS:
        return
    by_lag = np.sum([metric.between(i, i + 1 + np.arange(lags)) for i in sample(rows, 48)], axis=0)
    # A multiple of the stride may come out nearest, and so may lag 1 if environments move alike.
    strides = [k for k in range(2, lags + 1) if (np.argmin(by_lag) + 1) % k == 0 or k <= 8]
    near = {k: metric.between(rows, rows + k).mean() for k in (1, *strides)}
    fits = {
        k: log.fit(rows, rows + k) for k in strides if near[k] < 0.85 * max(metric.far, near[1])
    }
    if not fits:
        return
    stride = min(fits, key=lambda k: (fits[k][0], near[k]))
    (error, gain), (own_error, own_gain) = fits[stride], log.fit(rows, rows + 1)
    # One trajectory may come back every few rows too, as a gait does, but then it does not drift.
    drifts = metric.between(rows, rows + 2 * stride).mean() > 1.15 * near[stride]
    is_rough = by_lag[0] > 0.6 * by_lag[: stride - 1].mean()
    is_nearer = near[stride] < 0.7 * near[1] and error < 0.5 * own_error and own_gain < 0.5
    if gain > max(0.3, 4 * own_gain) or (is_nearer and drifts and is_rough):
        end_together = np.sum(flagged[1:] & flagged[:-1]) >= max(flagged.sum() / 3, stride - 1)
        share_times = "time" in steps.arrays and np.mean(np.diff(steps.arrays["time"]) == 0) > 0.4
        yield (
            f"Each row is continued {stride:,} rows later far better than by the next, from "
            f"{steps.place(rows[0])} on. If environments take turns, the transitions are wrong: "
            f"pass num_envs={stride}. For one machine with a cycle or a delay, pass num_envs=1.",
            bool(end_together or share_times),
        )


def _is_shuffled(log: _Evidence) -> bool:
    """Whether in no dimension a row is nearer to the next than to any other of its episode."""
    lasts, observations = np.flatnonzero(log.endings.ends), log.metric.observations
    episodes = np.searchsorted(lasts, log.inner)
    first, last = np.append(0, lasts + 1)[episodes], lasts[episodes]
    rows, first, last = (values[last - first >= 7] for values in (log.inner, first, last))
    if len(rows) < 2 * FEWEST_PAIRS:
        return False
    others = np.random.default_rng(0).integers(first, last)
    near, far = (
        log.metric.differences(observations[rows], observations[side])
        for side in (rows + 1, others + (others >= rows))
    )
    lead, error = np.abs((far - near).mean(axis=0)), (far - near).std(axis=0) / np.sqrt(len(rows))
    is_ordered = (lead > 4 * error) & (lead > 0.05 * far.mean(axis=0))
    return bool(far.any() and not is_ordered.any() and near.mean() > 0.75 * far.mean())


def _takes_turns(log: _Evidence) -> bool:
    """Whether rows often jump away, and one a little later goes on from where they were."""
    metric, ahead = log.metric, np.arange(2, 17)
    rows = sample(log.inner[log.inner + ahead[-1] < len(log.steps)], 512)
    if len(rows) < 2 * FEWEST_PAIRS:
        return False
    is_jump = (moves := log.moves(rows)) > 0.4 * metric.far
    # A fast gait also comes back soon, but two of its steps lead further than one.
    if is_jump.mean() < 0.2 or metric.between(rows, rows + 2).mean() > 1.3 * moves.mean():
        return False
    rows = rows[is_jump, None]
    anywhere = np.random.default_rng(0).integers(len(log.steps), size=(len(rows), len(ahead)))
    resumed, by_chance = (
        np.median(metric.between(rows, others).min(axis=1)) for others in (rows + ahead, anywhere)
    )
    return bool(resumed < 0.6 * by_chance and resumed < 0.2 * np.median(moves[is_jump]))


def _order(log: _Evidence) -> Findings:
    """Whether each action explains the move after its row, and if not, why."""
    rows, steps = log.inner, log.steps
    (error, forward), (_, backward) = log.fit(rows, rows + 1), log.fit(rows + 1, rows)
    firsts = np.flatnonzero(np.roll(log.endings.ends, 1))
    opens_with_zeros = not steps.arrays["actions"][firsts].any()
    is_late = _is_better(backward, forward) and (
        opens_with_zeros or backward > max(0.5, 3 * forward)
    )
    if is_late and log.options.previous_actions is None:
        yield (
            f"From {steps.place(rows[0])} on, each action explains the move before its row, and "
            "not the move after. Pass previous_actions=True if each row holds the action that led "
            "to it, newest_first=True if the rows run backwards, or else previous_actions=False.",
            opens_with_zeros and backward > 0.5,
        )
    elif forward < 0.3 and (_is_shuffled(log) or (error > 0.2 and _takes_turns(log))):
        yield (
            f"From {steps.place(rows[0])} on, neighbouring rows are often no more alike than any "
            f"others. If they are shuffled or interleaved, the transitions are wrong. {_ORDER}.",
            False,
        )


def _jumps(log: _Evidence) -> Findings:
    """Steps in which most of the observation changes as if the next row were unrelated."""
    steps, metric, inner = log.steps, log.metric, log.inner
    before = metric.observations
    after = steps.arrays.get("next_observations", before[1:])
    usual = metric.differences(before[inner], after[inner])
    # A switch or a goal, which seldom changes, jumps by its nature.
    if not len(moving := np.flatnonzero(np.median(usual, axis=0) > 0)[:8]):
        return
    limits = (
        np.maximum(4 * np.quantile(usual[:, moving], 0.75, axis=0), 0.1) * metric.scales[moving]
    )
    columns, is_jump = metric.dimensions[moving], np.zeros(len(steps), bool)
    for block in blocks(len(after)):
        is_large = np.abs(after[block, columns].astype(float) - before[block, columns]) > limits
        is_jump[block] = 2 * is_large.sum(axis=1) >= len(moving)
    # A glitch jumps there and back, and a fast move lasts several steps.
    is_jump &= ~log.endings.ends & log.endings.has_outcome
    rows = np.flatnonzero(is_jump & ~np.roll(is_jump, 1) & ~np.roll(is_jump, -1))
    if not len(rows):
        return
    origins = steps.origins()[rows]
    period = int(np.quantile(np.diff(origins, prepend=-1), 0.25, method="lower"))
    on_time = np.count_nonzero((origins + 1) % max(period, 1) == 0)
    if period > 2 and on_time > max(3, 0.8 * len(rows), 0.4 * len(steps) / period):
        argument = f"range({period - 1}, {steps.source_length}, {period})"
    else:
        calm = (
            np.quantile(log.moves(inner[~is_jump[inner]]), 0.999) if not is_jump[inner].all() else 0
        )
        rows = rows[log.moves(rows) > max(2 * calm, 6 * log.usual_move)]
        argument = f"[{listing(steps.origins()[rows].astype(str).tolist(), SHOWN_ROWS)}]"
    if len(rows):
        column = metric.dimensions[np.argmax(metric.differences(before[rows[0]], after[rows[0]]))]
        yield (
            f"{steps.labels['observations'][column]!r} jumps after {log.places(rows)}, where "
            f"nothing marks a reset. If episodes end there, pass last_rows={argument}.",
            False,
        )


def check_log(steps: "Steps", endings: "Endings", options: "Options") -> list[str]:
    """Notes on what is doubtful in the steps. Raises CdsError for what is plainly wrong."""
    observations, flagged = steps.arrays["observations"], steps.flagged()
    blank = observations[:, 0] == 0
    blank[blank] = ~(observations[blank].any(axis=1) | steps.arrays["actions"][blank].any(axis=1))
    is_inner = endings.has_outcome & ~(endings.ends | flagged | blank | np.roll(blank, -1))
    if len(inner := sample(np.flatnonzero(is_inner))) < 2:
        return []
    log = _Evidence(steps, endings, options, inner, Metric.of(observations, inner))
    findings = [*_resets(log)]
    if len(inner) >= FEWEST_PAIRS and log.metric.far:
        # One fault of order makes all that comes after it look wrong too.
        tests = [_interleaving, _late_flags, _order] * ("next_observations" not in steps.arrays)
        first = next((finding for test in [*tests, _jumps] for finding in test(log)), None)
        findings += [*_zeros(log, blank), *filter(None, [first])]
    for text, is_plain in findings:
        if is_plain:
            raise CdsError(f"{text} check=False reads the log as it stands.")
    return [text for text, _ in findings]


def precision_note(role: str, pairs: Mapping[str, np.ndarray]) -> list[str]:
    """Names the columns whose steps float32 flattens, from pairs of neighbouring values."""
    lost = {}
    for name, values in pairs.items():
        before, after = values[np.isfinite(values).all(axis=1)].astype(np.float64).T
        if len(before) and 16 <= abs(offset := np.median(before)) < 1e38:
            moves = np.abs(after - before)
            moves = moves[moves > 1e-14 * abs(offset)]  # Less is the noise of float64 itself.
            spacing = abs(np.spacing(np.float32(offset)))
            if len(moves) and np.quantile(moves, 0.75) < 3 * spacing:
                lost[name] = f"near {offset:.6g} it holds only multiples of {spacing:.3g}"
    return [
        f"Small steps in {listing(list(lost))} vanish in float32, in which data is kept: {why}. "
        f"Subtract a fixed offset from these {role} before loading, and allow for it when you run "
        "the policy."
        for why in list(lost.values())[:1]
    ]
