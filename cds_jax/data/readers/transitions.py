"""From a log's steps to a `Dataset`: orders them, finds the episodes and pairs the rows."""

import dataclasses

import numpy as np

from cds_jax.data.check import check_log
from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import compact, following_observations, split_episodes
from cds_jax.data.glitches import is_sentinel
from cds_jax.data.readers.cameras import find_cuts
from cds_jax.data.readers.endings import Endings, find_endings
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.order import separate_environments, sort_rows
from cds_jax.data.readers.padding import drop_padding
from cds_jax.data.readers.rows import END_FLAGS, FLAGS, Steps, empty_rows
from cds_jax.errors import CdsError


def _put_in_order(steps: Steps, options: Options) -> None:
    separate_environments(steps, options)
    drop_padding(steps, options)
    steps.require_values(
        ["observations", "episode", "step", "time", "date"], np.ones_like(steps.cuts)
    )
    steps.require_values(FLAGS, ~empty_rows(steps.arrays["actions"]))
    for role in steps.arrays.keys() & FLAGS:
        steps.arrays[role] = steps.arrays[role] != 0 if role == "masks" else steps.flag(role)
    sort_rows(steps, options)
    for role in steps.arrays.keys() & END_FLAGS if options.late_flags else ():
        steps.arrays[role] = np.roll(steps.arrays[role], -1) & ~steps.cuts


def _prizes(steps: Steps, kept: np.ndarray) -> np.ndarray:
    """The rows that are not `kept`, and whose reward the others cannot stand for."""
    prizes, rewards = np.zeros(len(steps), bool), steps.arrays.get("rewards")
    if rewards is None or kept.all() or not kept.any():
        return prizes
    rows, others = np.flatnonzero(~kept & np.isfinite(rewards)), rewards[kept]
    low, high, usual = others.min(), others.max(), np.median(others[:: 1 + len(others) // 4096])
    if np.mean(others == usual) >= 0.75 and (len(others) > 1 or usual == 0):
        # A reward that merely goes on until a time limit is no reason to make that terminal.
        goes_on = (
            steps.flag("timeouts")[rows] & (rewards[rows] == rewards[rows - 1]) & kept[rows - 1]
        )
        prizes[rows] = (rewards[rows] != usual) & ~goes_on
    elif high > low:
        margin = (float(high) - float(low)) * (0.5 + 10 / len(others))
        margin += float(max(high, -low)) * (20 / len(others)) ** 2  # A few rows show no range.
        is_far = (rewards[rows] < low - margin) | (rewards[rows] > high + margin)
        prizes[rows] = is_far & ~is_sentinel(rewards[rows])
    return prizes


def _keep_rewards(steps: Steps, endings: Endings, options: Options) -> np.ndarray:
    """Saves the prizes on rows that make no transition, names the rest, and gives the terminals."""
    kept, final = endings.has_outcome | endings.terminals, endings.final
    rewards = steps.arrays.get("rewards", np.zeros(len(steps), np.float32))
    prizes = _prizes(steps, kept)
    if (moved := prizes & final & np.roll(kept & ~steps.cuts, 1) & (rewards != 0)).any():
        rewards[np.roll(moved, -1)] += rewards[moved]
        steps.notes.append(
            f"Rewards beside a final observation, added to the step before: {steps.count(moved)}."
        )
    added = ~kept & ~final & (prizes if options.keep_last is None else options.keep_last)
    if added.any() and not options.keep_last:
        steps.notes.append(
            "Rows without a next observation that hold a prize, and were made terminal so that "
            f"their reward is kept: {steps.count(added)}. keep_last=False leaves them out."
        )
    dropped, lost = ~kept & ~final & ~added, np.nan_to_num(rewards[final & ~moved])
    if dropped.any():
        total = np.nansum(rewards[dropped], dtype=np.float64)
        advice = f" Their rewards sum to {total:.4g}; keep_last=True keeps them, as terminal rows."
        steps.notes.append(
            f"Left out {np.count_nonzero(dropped):,} of {len(steps):,} rows: they end an episode, "
            "are not terminal and have no next observation."
            + advice
            * rewards[dropped].any().item()
        )
    if lost.any():
        steps.notes.append(
            f"Rewards on rows that hold no step, {lost.sum():.4g} in all, are unused."
        )
    return endings.terminals | added


def _source_episodes(
    steps: Steps, endings: Endings, keep: np.ndarray, episode_ends: np.ndarray
) -> np.ndarray | None:
    """The source's episode for each kept row, or None if that is the dataset's own count."""
    if (ids := steps.arrays.get("episode")) is None:
        lasts = steps.cuts if steps.is_episodic else endings.ends & ~endings.gaps
        ids = np.cumsum(lasts, dtype=np.int32) - lasts
    ids, firsts = compact(ids, keep), np.roll(episode_ends, 1)
    return None if ids[firsts].tolist() == list(range(np.count_nonzero(firsts))) else ids


def _frames(steps: Steps, endings: Endings, keep: np.ndarray) -> np.ndarray | None:
    """The frames before and after each kept step, paired as its observations are."""
    if (frames := steps.arrays.get("frames")) is None:
        return None
    if "next_observations" not in steps.arrays:
        following = following_observations(frames[:, 0], endings.ends, keep)
        return np.stack([frames[keep, 0], following], axis=1)
    if frames.shape[1] < 2:
        raise CdsError(
            "it stores each step's next state, but not its next frames. Add them, or pass "
            "keys={'next_observations': None} to take both from the following row."
        )
    return np.where(endings.has_outcome[:, None], frames, frames[:, :1])[keep]


def _without_state(data: Dataset) -> Dataset:
    """Drops the state that stood in. Only the frames can then show which rows follow each other."""
    assert data.frames is not None
    cuts, nothing = find_cuts(next(iter(data.cameras.values())), data.frames), data.actions[:, :0]
    return dataclasses.replace(
        data,
        observations=nothing,
        next_observations=nothing,
        episode_ends=data.episode_ends | cuts,
        headers={**data.headers, "observations": ()},
    )


def to_dataset(steps: Steps, options: Options) -> Dataset:
    _put_in_order(steps, options)
    endings = find_endings(steps, options)
    steps.require_values(["actions"], ~endings.final)
    steps.require_values(
        ["rewards"],
        endings.has_outcome | endings.terminals | bool(options.keep_last) & ~endings.final,
    )
    steps.require_values(["next_observations"], endings.has_outcome)
    has_state = "frames" not in steps.arrays or steps.fields["observation_layout"]
    if options.check and has_state:
        steps.notes += check_log(steps, endings, options)
    terminals = _keep_rewards(steps, endings, options)
    keep, episode_ends = split_episodes(endings.ends, terminals, endings.has_outcome)
    if not keep.any():
        raise CdsError(
            "it holds no transition: every episode has a single row and no next observation."
        )
    rows = compact(steps.origins(), keep)
    is_identity = rows[-1] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()

    episodes = _source_episodes(steps, endings, keep, episode_ends)
    arrays, observations = steps.arrays, steps.arrays["observations"]
    if "next_observations" in arrays:
        arrays["next_observations"][~endings.has_outcome] = observations[~endings.has_outcome]
        next_observations = compact(arrays["next_observations"], keep)
    else:
        next_observations = following_observations(observations, endings.ends, keep)
    dataset = Dataset(
        observations=compact(observations, keep),
        actions=compact(arrays["actions"], keep),
        rewards=compact(arrays["rewards"], keep) if "rewards" in arrays else None,
        next_observations=next_observations,
        terminals=terminals[keep],
        episode_ends=episode_ends,
        infos={name: compact(column, keep) for name, column in steps.infos.items()},
        notes=tuple(steps.notes),
        source_rows=None if is_identity else rows,
        source_episodes=episodes,
        frames=_frames(steps, endings, keep),
        **steps.fields,
    )
    return dataset if has_state else _without_state(dataset)
