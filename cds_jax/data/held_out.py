"""Which episodes a run keeps back from training, to measure on.

An episode's content decides, so it stays on its side as the log grows. Entries are transitions, or
for images whole episodes. Each has an identity, a 64-bit hash that its copies have too.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """What one log holds out: these episodes, counted from 0, or so many last transitions."""

    episodes: tuple[int, ...] = ()
    tail: int = 0

    def mask(self, ends: np.ndarray) -> np.ndarray:
        held = np.isin(np.cumsum(ends) - ends, self.episodes)
        held[max(len(held) - self.tail, 0) :] = True
        return held


class Entries(NamedTuple):
    """Several logs, one after another.

    Attributes:
        identities: uint64, one for each entry.
        ends: True on the last entry of each episode.
        sources: The task that logged each one, or one past the last task for the pool.
    """

    identities: np.ndarray
    ends: np.ndarray
    sources: np.ndarray

    @property
    def spans(self) -> list[slice]:
        edges = np.searchsorted(self.sources, np.arange(self.sources[-1] + 2))
        return [slice(*span) for span in itertools.pairwise(edges)]

    def mask(self, splits: Sequence[Split]) -> np.ndarray:
        pairs = zip(self.spans, itertools.chain(splits, itertools.repeat(Split())), strict=False)
        return np.concatenate([split.mask(self.ends[span]) for span, split in pairs])

    def copies(self, held: np.ndarray) -> np.ndarray:
        """A mask of the entries that bring one log's held-out entries back through another."""
        if not (held.any() and self.sources.any()):
            return np.zeros_like(held)
        # A step that the task's own log repeats is no secret, wherever else it occurs.
        own = ((self.identities[span], held[span]) for span in self.spans)
        secrets = np.concatenate([x[mask][~among(x[mask], x[~mask])] for x, mask in own])
        return ~held & among(self.identities, secrets)


def among(identities: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As `np.isin`, which would sort both together and take several times the memory."""
    if not (len(identities) and len(others)):
        return np.zeros(len(identities), bool)
    others = np.sort(others)
    return others.take(np.searchsorted(others, identities), mode="clip") == identities


def _uniform_hashes(identities: np.ndarray, starts: np.ndarray, seed: int) -> np.ndarray:
    """A number from 0 to 1 for each episode, from its entries and the seed (SplitMix64)."""
    x = np.add.reduceat(identities, starts) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> np.uint64(shift)) * np.uint64(factor)
    return x / 2.0**64


def _split(
    identities: np.ndarray, ends: np.ndarray, barred: np.ndarray, share: float, seed: int
) -> Split:
    """About `share` of one log, with none of the `barred` entries."""
    starts = np.flatnonzero(np.append(True, ends[:-1]))
    if share * len(starts) < 1:  # A whole episode would be too much.
        free = len(barred) - 1 - np.flatnonzero(barred).max(initial=-1)
        return Split(tail=int(min(share * len(barred), free)))
    hashes = np.where(
        np.logical_or.reduceat(barred, starts), np.inf, _uniform_hashes(identities, starts, seed)
    )
    chosen = np.flatnonzero(hashes < share)
    if len(chosen) in (0, len(hashes)) and hashes.min() < np.inf:
        chosen = np.array([hashes.argmin()])
    return Split(tuple(chosen.tolist()))


def _seen_before(identities: np.ndarray, ends: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A step that a log repeats, such as one at rest, does not alone make an episode an old one."""
    values, counts = np.unique(identities, return_counts=True)
    episodes = np.cumsum(ends) - ends
    mostly_seen = np.bincount(episodes, seen) > np.bincount(episodes) / 2
    return seen & (mostly_seen[episodes] | among(identities, values[counts == 1]))


def choose_splits(
    entries: Entries,
    shares: Sequence[float],
    seed: int,
    successes: Callable[[], Iterable[np.ndarray]],
    trained: np.ndarray | None = None,
) -> list[Split]:
    """What each task holds out.

    Args:
        entries: Of all tasks and the pool.
        shares: How much each task wants to hold out.
        seed: Another gives another split.
        successes: Yields arrays of entries, of each of which training has to keep some.
        trained: The identities that the networks have been trained on already.
    """
    identities, ends = entries.identities, entries.ends
    spans, barred = entries.spans[: len(shares)], np.zeros(len(ends), bool)
    if not any(shares):
        return [Split()] * len(shares)
    if trained is not None:
        seen = among(identities, trained)
        for span in spans:
            barred[span] = _seen_before(identities[span], ends[span], seen[span])
    while True:
        splits = [
            _split(identities[span], ends[span], barred[span], share, seed)
            for span, share in zip(spans, shares, strict=True)
        ]
        held = entries.mask(splits)
        hidden = held | entries.copies(held)
        lost = [identities[own] for own in successes() if len(own) and hidden[own].all()]
        if not lost:
            return splits
        barred |= among(identities, np.concatenate(lost))
