"""Tells the stretches of a log that are like a task's own data from those that are worse.

One transition says little, but a log changes its nature rarely. A hidden Markov model with the two
states "alike" and "worse" adds up the evidence along each episode. It learns how often the state
changes, so it finds whole episodes as well as short stretches within them.
"""

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit, logit

from cds_jax.data.episodes import ages

STEPS, LONGEST_CHAIN, ITERATIONS, FIRST_SHARE, FEWEST_BLOCKS = 8, 250, 5, 0.1, 20
ALIKE = 1.5  # Standard deviations between the scores of a task's own data and of all the rest.
MOST_EVIDENCE = 3.0  # Scores are not Gaussian, so no one block may outweigh its episode.
SHRINKAGE = 0.3  # Of the correlations, which a few own episodes estimate poorly.


def _sweep(evidence: np.ndarray, ends: np.ndarray, share: float, change: float) -> np.ndarray:
    """The log odds that each block is alike, from the blocks before it in its chain."""
    places = ages(ends)
    odds, chances = np.full(len(ends), logit(share)), np.zeros(len(ends))
    by_place = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1])
    for place, blocks in enumerate(by_place):
        if place:
            odds[blocks] = logit((1 - change) * chances[blocks - 1] + change * share)
        chances[blocks] = expit(odds[blocks] + evidence[blocks])
    return odds


def _evidence(scores: np.ndarray, own: np.ndarray, worse: np.ndarray) -> tuple[np.ndarray, float]:
    """Each block's log likelihood ratio under two Gaussians, and the distance between them.

    No score counts against a block for being higher than the task's own.
    """
    high, low = scores[own].mean(axis=0), np.average(scores, axis=0, weights=worse)
    covariance = (np.cov(scores[own].T) + np.cov(scores.T, aweights=worse)) / 2
    covariance += np.diag(SHRINKAGE / (1 - SHRINKAGE) * np.diag(covariance) + 1e-6)
    root = np.linalg.cholesky((1 - SHRINKAGE) * covariance)
    slopes = nnls(root.T, np.linalg.solve(root, high - low), maxiter=100 * len(low))[0]
    evidence = ((scores - (high + low) / 2) @ slopes).clip(-MOST_EVIDENCE, MOST_EVIDENCE)
    return evidence, float(np.sqrt(max(slopes @ (high - low), 0)))


def chances_alike(scores: np.ndarray, ends: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """For each row, the chance that its stretch scores as well as the task's own data.

    None if the other data as a whole does, or if there is too little to tell.

    Args:
        scores: [rows, kinds]. Higher is better.
        ends: Flags the last row of each episode.
        own: Masks the task's own rows.
    """
    firsts = np.flatnonzero(ages(ends) % STEPS == 0)
    sizes = np.diff(firsts, append=len(ends))
    scores, own = np.add.reduceat(scores, firsts) / sizes[:, None], own[firsts]
    if min(own.sum(), (~own).sum()) < FEWEST_BLOCKS:
        return None
    scores, ends = scores / (scores.std(axis=0) + 1e-12), ends[firsts + sizes - 1]
    ends = ends | (ages(ends) % LONGEST_CHAIN == LONGEST_CHAIN - 1)
    chances, change = np.full(len(ends), FIRST_SHARE), 2 * FIRST_SHARE
    if _evidence(scores, own, 1.0 * ~own)[1] < ALIKE:
        return None
    for _ in range(ITERATIONS):
        evidence = _evidence(scores, own, (1 - chances + 1e-9) * ~own)[0]
        share = float(np.clip(chances[~own].mean(), 0.02, 0.98))
        before = _sweep(evidence, ends, share, change)
        after = _sweep(evidence[::-1], np.append(ends[:-1][::-1], True), share, change)[::-1]
        chances = expit(before + after - logit(share) + evidence)
        moves = np.diff(chances)[~ends[:-1]]
        change = float(
            np.clip(np.sum(moves**2) / (2 * len(moves) * chances.var() + 1e-9), 1e-3, 0.5)
        )
    return np.repeat(chances, sizes)
