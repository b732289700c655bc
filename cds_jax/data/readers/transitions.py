"""From a log's steps to a `Dataset`: orders them, finds the episodes and pairs the rows."""

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import compact, following_observations, split_episodes
from cds_jax.data.readers.counters import group_environments, identifies_rows, sort_rows
from cds_jax.data.readers.direction import check_direction
from cds_jax.data.readers.endings import find_endings
from cds_jax.data.readers.interleaving import separate_interleaved
from cds_jax.data.readers.log import Options
from cds_jax.data.readers.motion import Ruler
from cds_jax.data.readers.precision import note_lost_steps
from cds_jax.data.readers.rows import Steps
from cds_jax.errors import CdsError


def _put_in_order(steps: Steps) -> None:
    """Orders the rows by their counters, and by their values where rows have to be paired."""
    group_environments(steps)
    must_pair = "next_observations" not in steps.arrays
    is_flat = steps.part_ends is None and not steps.is_stacked
    if must_pair and is_flat and not identifies_rows(steps):
        separate_interleaved(steps, Ruler.of(steps.arrays["observations"]))
    sort_rows(steps)
    if must_pair:
        check_direction(steps, Ruler.of(steps.arrays["observations"]))


def _source_rows(steps: Steps, keep: np.ndarray) -> np.ndarray | None:
    rows = compact(steps.origins(), keep)
    is_identity = rows[-1] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return None if is_identity else rows


def to_dataset(steps: Steps, options: Options, source: str) -> Dataset:
    _put_in_order(steps)
    endings = find_endings(steps, options.keys)
    keep, episode_ends = split_episodes(endings.ends, endings.terminals, endings.has_outcome)
    if not keep.any():
        raise CdsError(
            "it holds no transition: every episode has a single row and no next observation."
        )
    if dropped := np.count_nonzero(~keep & ~endings.resets):
        steps.notes.append(
            f"Left out {dropped:,} of {len(keep):,} rows: they end an episode, are not terminal "
            "and have no next observation."
        )
    note_lost_steps(steps, endings.ends)
    source_rows = _source_rows(steps, keep)

    arrays = steps.arrays
    observations = arrays["observations"]
    if "next_observations" in arrays:
        arrays["next_observations"][~endings.has_outcome] = observations[~endings.has_outcome]
        next_observations = compact(arrays["next_observations"], keep)
    else:
        next_observations = following_observations(observations, endings.ends, keep)
    return Dataset(
        observations=compact(observations, keep),
        actions=compact(arrays["actions"], keep),
        rewards=compact(arrays["rewards"], keep) if "rewards" in arrays else None,
        next_observations=next_observations,
        terminals=endings.terminals[keep],
        episode_ends=episode_ends,
        observation_layout=steps.layout,
        infos={name: compact(column, keep) for name, column in steps.infos.items()},
        source=source,
        notes=tuple(steps.notes),
        action_names=steps.action_names,
        observation_shape=steps.observation_shape,
        source_rows=source_rows,
        **steps.kinds,
    )
