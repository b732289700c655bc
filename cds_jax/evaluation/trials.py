"""Real episodes of a policy, and an interval that holds whether or not the estimate is right."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import ages
from cds_jax.data.task import Task
from cds_jax.errors import CdsError
from cds_jax.evaluation.evidence import Evidence, lengths_from, returns_from

ALPHA, FEWEST = 0.05, 3
LEAST_SHARE = 0.1  # Of ALPHA for either tail, so that a bad guess costs little width.


class Trials(NamedTuple):
    """Attributes:
    returns: Of each episode.
    predictions: What the model expects from the same starts.
    unseen: How far their mean may be off, since some episodes stopped before the logs' time limit.
    """

    returns: np.ndarray
    predictions: np.ndarray
    unseen: float = 0.0


def check_trials(task: Task, log: Dataset) -> None:
    where = f"The trials of task {task.name!r} ({log.source})"
    if task.reward is None and log.rewards is None:
        raise CdsError(f"{where} have no rewards. Log them, or give the task a `reward` function.")
    if log.num_episodes < FEWEST:
        raise CdsError(
            f"{where} need {FEWEST} episodes or more to give an interval, but have "
            f"{log.num_episodes}. Mark where each one ends, or run more."
        )


def trial_returns(
    task: Task, evidence: Evidence, log: Dataset
) -> tuple[np.ndarray, np.ndarray, float]:
    """The first observations, the returns and `Trials.unseen`, by the measure of the logs."""
    row = log.observations, log.actions, log.next_observations
    rewards = task.label("reward", *row) if task.reward else np.asarray(log.rewards)
    starts = np.flatnonzero(ages(log.episode_ends) == 0)
    terminals = log.terminals | (task.label("terminal", *row) if task.terminal else False)
    lengths = lengths_from(starts, log.episode_ends | terminals)
    rest = evidence.bounds(rewards, terminals)[:, lengths.clip(max=len(evidence.weights))]
    least, most = rest * ~terminals[starts + lengths - 1]
    returns = returns_from(starts, lengths, rewards, evidence.weights) + (least + most) / 2
    return log.observations[starts], returns, float(np.mean(most - least) / 2)


def adjusted(trials: Trials, expected: float, expected_error: float) -> tuple[float, float, int]:
    """The mean return, its standard error and degrees of freedom, less the luck of the starts.

    The predictions are a control variate, and `expected` is their mean over the logged starts.
    Those are a sample too, so it has a standard error.
    """
    count, luck = len(trials.returns), trials.predictions - trials.predictions.mean()
    slope = np.clip(luck @ trials.returns / (luck @ luck or 1), 0, 1)
    residuals = trials.returns - slope * (trials.predictions - expected)
    freedom = count - 1 - bool(slope)
    variance = residuals.var() / freedom * (count - 1) / freedom + (slope * expected_error) ** 2
    return float(residuals.mean()), float(np.sqrt(variance)), freedom


def assisted_interval(
    mean: float, error: float, freedom: int, guess: float, scale: float
) -> tuple[float, float]:
    """A t-interval that is shortest where the mean is near a guess (Yu and Hoff 2018).

    The test of each value splits ALPHA between its two tails, and gives more to the tail in which
    the guess lies. So its coverage is exact, however bad the guess is. `scale` is the distance from
    the guess at which the split is about 73 to 27. Neither may depend on the sample.
    """

    def bound(side: int) -> float:
        def excess(errors: float) -> float:
            share = special.expit(side * (mean + side * errors * error - guess) / scale)
            share = np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE)
            return special.stdtr(freedom, -errors) - ALPHA * share

        furthest = -special.stdtrit(freedom, ALPHA * LEAST_SHARE / 2)
        return mean + side * optimize.brentq(excess, 0, furthest) * error

    return bound(-1), bound(1)
