"""From tasks and their datasets to a table of the transitions that are fit to train on."""

import functools
import hashlib
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from ml_collections import ConfigDict

from cds_jax.data.cameras import frames_digest
from cds_jax.data.chains import chain_order, find_successors, row_hashes
from cds_jax.data.dataset import Dataset
from cds_jax.data.glitches import find_outliers
from cds_jax.data.held_out import Entries, Split
from cds_jax.data.prepared import Prepared, owners_of, partition
from cds_jax.data.relabel import (
    doubt_borrowed_endings,
    fingerprint,
    mend_stand_in_rewards,
    relabel,
    take_rows,
    warn_of_flat_rewards,
)
from cds_jax.data.sampler import Table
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


def entries_of(table: Table | Dataset, datasets: Sequence[Dataset]) -> Entries:
    """The transitions of the table that `relabel` made of these datasets, or of one dataset."""
    parts = table.observations, table.actions, table.next_observations
    sources = np.repeat(np.arange(len(datasets), dtype=np.int32), list(map(len, datasets)))
    return Entries(row_hashes(*parts), table.episode_ends, sources)


def _digests(table: Table, entries: Entries) -> list[str]:
    digests = []
    for source, rows in enumerate(entries.spans):
        labels = (x[rows, source : source + 1] for x in (table.rewards, table.terminals))
        columns = entries.identities[rows], entries.ends[rows], *labels
        digests.append(hashlib.sha256(b"".join(x.tobytes() for x in columns)).hexdigest())
    return digests


def _successes(tasks: Sequence[Task], table: Table, sound: np.ndarray) -> Iterator[np.ndarray]:
    """Each task's rows that end it, and those whose reward is nearer the best than the median.

    They are given for its own data, and for all the data if its functions label that too.
    """
    for i, task in enumerate(tasks):
        spans = [slice(*table.bounds[i : i + 2])]
        for span in spans + [slice(0, len(sound))] * bool(task.reward or task.terminal):
            rows = span.start + np.flatnonzero(sound[span])
            if len(rewards := table.rewards[rows, i]):
                yield rows[rewards > np.median(rewards) / 2 + rewards.max() / 2]
                yield rows[table.terminals[rows, i]]


def tabulate(
    tasks: Sequence[Task],
    datasets: Sequence[Dataset],
    config: ConfigDict,
    apart: bool = False,
    splits: Sequence[Split] | None = None,
    trained: np.ndarray | None = None,
) -> Prepared:
    """Relabels, screens, orders and splits aligned datasets.

    Args:
        tasks: Whose functions label the rows.
        datasets: Each task's own data, and after them any that belongs to no task.
        config: Its `data` section is read.
        apart: Whether the tasks share nothing.
        splits: Those of a run that resumes.
        trained: The identities that inherited networks have seen, which cannot be held out.
    """
    owners = owners_of(tasks, datasets)
    notes = [f"{dataset.source}: {note}" for dataset in datasets for note in dataset.notes]
    table = relabel(tasks, datasets)
    entries = entries_of(table, datasets)
    usable = np.ones(len(entries.ends), bool)
    if config.data.drop_glitches:
        uses_rewards = [task.reward is None for task in tasks] + [False]
        usable = np.concatenate(list(map(_sound_rows, owners, datasets, uses_rewards)))

    successes = functools.partial(_successes, tasks, table, usable)
    splits, held, usable, said = partition(
        tasks, entries, usable, successes, config, splits, trained
    )
    notes += said
    # Taken before any repair, so that a better repair does not disown a stored run.
    digest, digests = fingerprint(table, ~held), _digests(table, entries)
    if datasets[0].cameras:
        digests = [x + frames_digest(own) for x, own in zip(digests, datasets, strict=True)]
        digest += hashlib.sha256("".join(digests).encode()).hexdigest()
    mend_stand_in_rewards(tasks, table, usable)

    if apart:
        usable &= entries.sources < len(tasks)
    elif (table := doubt_borrowed_endings(tasks, table)).doubtful is not None:
        notes.append(
            "Borrowed terminals that no `terminal` function confirms may be another task's goal, "
            "so each counts as the worse of ending there and going on."
        )
    successors = _successors(datasets, notes)
    order = chain_order(successors)
    training, held_out = (order[mask[order]] for mask in (usable & ~held, usable & held))
    tables = [take_rows(table, rows, successors) for rows in (training, held_out) if len(rows)]

    if config.learner != "bc":
        warn_of_flat_rewards([task.name for task in tasks], tables[0])
    if not apart:
        _warn_of_other_units(owners, tables[0])
    kept_back = tables[1] if len(tables) > 1 else None
    identities = entries.identities[training]
    return Prepared(
        tables[0], kept_back, digest, notes, digests, splits, identities, (training, held_out)
    )
