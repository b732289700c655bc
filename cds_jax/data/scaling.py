"""The change from the user's units to the networks', and back."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cds_jax.data.sampler import Table
from cds_jax.errors import CdsError

Bounds = tuple[np.ndarray, np.ndarray]


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each column and 1 over its spread, or 0 for a column that is constant."""
    mean = x.mean(axis=0, dtype=np.float64)
    blocks = np.array_split(x, 1 + len(x) // 65_536)  # No float64 copy of the whole.
    spread = np.sqrt(sum(((block - mean) ** 2).sum(axis=0) for block in blocks) / len(x))
    varies = spread > 1e-7 * np.abs(mean)
    return mean, np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)


@dataclasses.dataclass(frozen=True)
class Scaling:
    """float32 vectors: over observation columns, over action columns, and over tasks."""

    observation_mean: np.ndarray
    observation_gain: np.ndarray
    action_low: np.ndarray
    action_high: np.ndarray
    reward_gain: np.ndarray
    reward_shift: np.ndarray

    @classmethod
    def from_lists(cls, **vectors: Sequence[float] | np.ndarray) -> "Scaling":
        return cls(**{name: np.asarray(vector, np.float32) for name, vector in vectors.items()})

    def to_lists(self) -> dict[str, list[float]]:
        return {name: vector.tolist() for name, vector in vars(self).items()}

    @property
    def action_centre(self) -> np.ndarray:
        return (self.action_low + self.action_high) / 2

    @property
    def action_radius(self) -> np.ndarray:
        return (self.action_high - self.action_low) / 2

    def scale_observations(self, observations: np.ndarray) -> np.ndarray:
        return (observations - self.observation_mean) * self.observation_gain

    def scale_actions(self, actions: np.ndarray) -> np.ndarray:
        radius = self.action_radius
        return (actions - self.action_centre) / np.where(radius > 0, radius, 1)

    def unscale_actions(self, actions: np.ndarray) -> np.ndarray:
        raw = self.action_centre + actions * self.action_radius
        return np.clip(raw, self.action_low, self.action_high)

    def scale_in_place(self, table: Table) -> None:
        """Rewrites a table of NumPy arrays, a block at a time to spare memory."""
        changes = [
            (table.observations, self.scale_observations),
            (table.next_observations, self.scale_observations),
            (table.actions, self.scale_actions),
            (table.rewards, lambda rewards: rewards * self.reward_gain + self.reward_shift),
        ]
        for column, scale in changes:
            for block in np.array_split(np.asarray(column), 1 + len(column) // 65_536):
                block[:] = scale(block)


def action_range(actions: np.ndarray, bounds: Bounds | None) -> Bounds:
    """That of the logged actions, widened to an environment's `bounds` where they are finite."""
    low, high = actions.min(axis=0), actions.max(axis=0)
    if bounds is not None:
        low = np.where(np.isfinite(bounds[0]), np.minimum(low, bounds[0]), low)
        high = np.where(np.isfinite(bounds[1]), np.maximum(high, bounds[1]), high)
    return low, high


def fit_scaling(
    table: Table,
    *,
    normalize_observations: bool = True,
    ignored_observations: Sequence[int] = (),
    normalize_rewards: bool = True,
    reward_scale: float = 1.0,
    reward_shift: float = 0.0,
    action_bounds: Bounds | None = None,
) -> Scaling:
    """Measures a table in the data's own units. See the config's `observation` and `reward`."""
    observations, actions = np.asarray(table.observations), np.asarray(table.actions)
    width, tasks = observations.shape[1], table.rewards.shape[1]
    mean, gain = np.zeros(width), np.ones(width)
    if normalize_observations:
        mean, gain = moments(observations)
    if any(column >= width for column in ignored_observations):
        raise CdsError(
            f"observation.ignore is {ignored_observations}, but observations have {width} columns."
        )
    gain[list(ignored_observations)] = 0

    low, high = action_range(actions, action_bounds)
    centre, reward_gain = np.zeros(tasks), np.ones(tasks)
    if normalize_rewards:
        centre, reward_gain = moments(np.asarray(table.rewards))
        # Where episodes can end, a shift changes which policy is best, and a constant reward
        # is a cost of time or a prize for survival.
        unit = 1 / np.where(centre != 0, np.abs(centre), 1)
        reward_gain = np.where(reward_gain > 0, reward_gain, unit)
        centre = np.where(np.asarray(table.terminals).any(axis=0), 0, centre)
    reward_gain = reward_gain * reward_scale
    return Scaling.from_lists(
        observation_mean=mean,
        observation_gain=gain,
        action_low=low,
        action_high=high,
        reward_gain=reward_gain,
        reward_shift=reward_shift - centre * reward_gain,
    )
