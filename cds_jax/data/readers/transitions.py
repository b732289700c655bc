"""From a log's steps to a `Dataset`: orders them, finds the episodes and pairs the rows."""

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import compact, following_observations, split_episodes
from cds_jax.data.readers.counters import sort_rows
from cds_jax.data.readers.endings import find_endings
from cds_jax.data.readers.log import Options
from cds_jax.data.readers.steps import Steps
from cds_jax.errors import CdsError


def to_dataset(steps: Steps, options: Options, source: str) -> Dataset:
    sort_rows(steps)
    endings = find_endings(steps, options.keys)
    keep, episode_ends = split_episodes(endings.ends, endings.terminals, endings.has_outcome)
    if not keep.any():
        raise CdsError(
            "it holds no transition: every episode has a single row and no next observation."
        )
    if dropped := len(keep) - np.count_nonzero(keep):
        steps.notes.append(
            f"Left out {dropped:,} of {len(keep):,} rows: they end an episode, are not terminal "
            "and have no next observation."
        )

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
    )
