"""From tasks with state data to a table of the transitions that are fit to train on."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.chains import chain_order, find_successors
from cds_jax.data.dataset import Dataset
from cds_jax.data.glitches import find_outliers
from cds_jax.data.prepared import Prepared, hold_out, leave_out_copies, owners_of
from cds_jax.data.relabel import (
    doubt_borrowed_endings,
    fingerprint,
    mend_stand_in_rewards,
    relabel,
    take_rows,
    warn_of_flat_rewards,
)
from cds_jax.data.sampler import Table
from cds_jax.data.splits import held_out_rows, transition_hashes
from cds_jax.data.task import Task
from cds_jax.errors import CdsWarning

UNITS_APART = 20.0  # How many times wider one log's typical column is than another's.


def _warn(message: str) -> None:
    warnings.warn(message, CdsWarning, stacklevel=3)


def _sound_rows(owner: str, dataset: Dataset, uses_rewards: bool) -> np.ndarray:
    """A mask of the transitions without a glitch. All unexplained values are named."""
    sound, found = np.ones(len(dataset), bool), find_outliers(dataset, uses_rewards)
    where = f"In the data of {owner} ({dataset.source})"
    if glitches := [outliers for outliers in found if outliers.is_glitch]:
        sound[np.concatenate([outliers.rows for outliers in glitches])] = False
        _warn(
            f"{where}, {'; '.join(x.describe(dataset) for x in glitches[:8])}. That looks like a "
            f"glitch, so {np.count_nonzero(~sound):,} of {len(sound):,} transitions are left out. "
            "If the values are real, set data.drop_glitches=false."
        )
    if mild := [outliers.describe(dataset) for outliers in found if not outliers.is_glitch]:
        _warn(
            f"{where}, {'; '.join(mild[:8])}. That may be a real event, so it is kept, and it "
            "sets the scale. If it is a glitch, mend those rows or remove them."
        )
    return sound


def _successors(datasets: Sequence[Dataset], notes: list[str]) -> np.ndarray:
    """For each row of the joined datasets, the row that continues it, or -1."""
    parts, start = [], 0
    for dataset in datasets:
        own, goes_on = find_successors(dataset), ~(dataset.episode_ends | dataset.terminals)
        elsewhere = goes_on & (own != np.arange(1, len(own) + 1))
        if count := np.count_nonzero(elsewhere[:-1]):
            notes.append(
                f"{dataset.source}: {count:,} transitions are not continued by the next row. For "
                f"{np.count_nonzero(own[elsewhere] >= 0):,} of them another row starts from the "
                "next observation, and backups follow it. After the rest, backups stop."
            )
        parts.append(np.where(own < 0, own, own + start))
        start += len(dataset)
    return np.concatenate(parts)


def _warn_of_other_units(owners: Sequence[str], table: Table) -> None:
    starts = np.asarray(table.bounds)[1:]
    for field in ("observations", "actions"):
        parts = zip(owners, np.split(np.asarray(getattr(table, field)), starts), strict=False)
        stds = {owner: x[:: 1 + len(x) // 4_096].std(axis=0) for owner, x in parts if len(x) > 1}
        vary = np.all([std > 0 for std in stds.values()], axis=0)
        if len(stds) > 1 and vary.any():
            sizes = {owner: np.exp(np.log(std[vary]).mean()) for owner, std in stds.items()}
            narrow, *_, wide = sorted(sizes, key=sizes.__getitem__)
            ratio = np.median(stds[wide][vary] / stds[narrow][vary])
            if ratio > UNITS_APART:
                _warn(
                    f"The {field} of {wide} vary {ratio:,.0f} times as much as those of {narrow}, "
                    "as if they had other units. Shared data is scaled together, so convert it to "
                    "the same units, or set sharing.rule=none."
                )


def tabulate(
    tasks: Sequence[Task], datasets: Sequence[Dataset], config: ConfigDict, apart: bool = False
) -> Prepared:
    """Relabels, screens, orders and splits aligned datasets. Tasks that are `apart` share none."""
    owners = owners_of(tasks, datasets)
    notes = [f"{dataset.source}: {note}" for dataset in datasets for note in dataset.notes]
    sources = np.repeat(np.arange(len(datasets), dtype=np.int32), list(map(len, datasets)))
    table, held = relabel(tasks, datasets), hold_out(tasks, datasets, config, held_out_rows)
    # Taken before any repair, so that a better repair does not disown a stored run.
    digest = fingerprint(table, ~held)

    usable = np.ones_like(held)
    if config.data.drop_glitches:
        uses_rewards = [task.reward is None for task in tasks] + [False]
        usable = np.concatenate(list(map(_sound_rows, owners, datasets, uses_rewards)))
    identities = functools.partial(transition_hashes, table)
    usable = leave_out_copies(tasks, identities, sources, held, usable, notes)
    mend_stand_in_rewards(tasks, table, usable)

    if apart:
        usable &= sources < len(tasks)
    elif (table := doubt_borrowed_endings(tasks, table)).doubtful is not None:
        notes.append(
            "Borrowed terminals that no `terminal` function confirms may be another task's goal, "
            "so each counts as the worse of ending there and going on."
        )
    successors = _successors(datasets, notes)
    order = chain_order(successors)
    training, held_out = (order[mask[order]] for mask in (usable & ~held, usable & held))
    tables = [take_rows(table, rows, successors) for rows in (training, held_out) if len(rows)]

    warn_of_flat_rewards([task.name for task in tasks], tables[0])
    if not apart:
        _warn_of_other_units(owners, tables[0])
    return Prepared(tables[0], tables[1] if len(tables) > 1 else None, digest, notes)
