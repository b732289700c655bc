"""The change from the user's units to the networks', and back."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, read, setting
from cds_jax.data.coding import Coding
from cds_jax.data.episodes import blocks, mean_and_variance
from cds_jax.data.sampler import Table
from cds_jax.data.spaces import Spaces, Zoom
from cds_jax.errors import CdsError

Bounds = tuple[np.ndarray, np.ndarray]

NEAR_BOUND = 0.25  # How far beyond the logged actions, as a share of their range.
# Inherited networks keep their range if the actions pass it by no more than this share of it.
SLIGHT_EXCESS = 0.01
OBSERVATION_MARGIN = 0.1  # How far beyond its logged range a column is followed, as a share of it.


@dataclasses.dataclass(frozen=True)
class ObservationSettings:
    normalize: bool = setting(True, "Standardises each column to mean 0 and standard deviation 1.")
    per_task: bool = setting(False, "Standardises them again by each task's own data.")
    clip: bool = setting(True, "Holds each column near its logged range when the policy acts.")
    zoom: bool | None = setting(
        None, "Shows networks a closer look at the places where the data crowds.", chosen=True
    )
    ignore: tuple[int, ...] = setting(
        (), "The columns that reward functions see and networks do not.", NON_NEGATIVE, chosen=True
    )


@dataclasses.dataclass(frozen=True)
class RewardSettings:
    normalize: bool = setting(
        True, "Scales each task's rewards to size 1, and centres them if it has no terminals."
    )
    scale: float = setting(1.0, "Multiplies the rewards after that.", POSITIVE)
    shift: float = setting(0.0, "Is added to the rewards last.")


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each column and 1 over its standard deviation, or 0 if it is constant."""
    mean, variance = mean_and_variance(x)
    return mean, inverse_std(mean, variance)


def inverse_std(mean: np.ndarray, variance: np.ndarray, resolution: float = 1e-7) -> np.ndarray:
    std = np.sqrt(np.maximum(variance, 0))
    return np.divide(1.0, std, out=np.zeros_like(std), where=std > resolution * np.abs(mean))


@dataclasses.dataclass(frozen=True)
class Scaling:
    """float32 vectors: over observation columns, over action columns, and over tasks.

    Tasks that share no data each have units of their own. The vectors over columns then lead with
    an axis of tasks, and `of_task` picks one. The methods that convert observations and actions
    take the arrays of NumPy or of JAX.

    Attributes:
        action_low: With `action_high`, the codes of the actions that the networks call -1 and 1.
        action_floor: With `action_ceiling`, the part of the logged actions that each task's
            environment allows, [tasks, size]. None if they allow all of it.
        observation_low: With `observation_high`, the logged range. None if nothing is clipped.
        coding: Gives each action its code. Without it, an action is its own code.
        zooms: Of scaled observations.
    """

    observation_mean: np.ndarray
    observation_gain: np.ndarray
    action_low: np.ndarray
    action_high: np.ndarray
    reward_gain: np.ndarray
    reward_shift: np.ndarray
    action_floor: np.ndarray | None = None
    action_ceiling: np.ndarray | None = None
    observation_low: np.ndarray | None = None
    observation_high: np.ndarray | None = None
    coding: Coding | None = None
    zooms: tuple[Zoom, ...] = ()

    @classmethod
    def from_lists(
        cls, coding: Coding | Mapping | None = None, zooms: Any = (), **vectors: Any
    ) -> "Scaling":
        arrays = {name: np.asarray(vector, np.float32) for name, vector in vectors.items()}
        coding = Coding.from_json(coding) if isinstance(coding, Mapping) else coding
        return cls(**arrays, coding=coding, zooms=tuple(itertools.starmap(Zoom, zooms)))

    @classmethod
    def side_by_side(cls, scalings: Sequence["Scaling"]) -> "Scaling":
        """Joins the scalings of single tasks."""
        vectors = {name: [vars(s)[name] for s in scalings] for name in scalings[0].vectors}
        return cls.from_lists(
            scalings[0].coding,
            **{
                k: np.ravel(v) if k.startswith("reward") else np.stack(v)
                for k, v in vectors.items()
            },
        )

    @property
    def vectors(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if not (x is None or k in ("coding", "zooms"))}

    @property
    def spaces(self) -> Spaces:
        spaces = self.coding.spaces if self.coding else Spaces()
        return dataclasses.replace(spaces, zooms=self.zooms)

    def to_lists(self) -> dict[str, Any]:
        coding = {"coding": dataclasses.asdict(self.coding)} if self.coding else {}
        zooms = {"zooms": list(map(list, self.zooms))} if self.zooms else {}
        return {name: x.tolist() for name, x in self.vectors.items()} | coding | zooms

    @property
    def is_per_task(self) -> bool:
        return self.observation_mean.ndim > 1

    def of_task(self, task: int | np.ndarray) -> "Scaling":
        """That of one task's observations and actions, or of one task for each row."""
        chosen = {name: x[task] for name, x in self.vectors.items() if x.ndim > 1}
        return dataclasses.replace(self, **chosen)

    def inheriting(self, old: "Scaling", places: Sequence[int | None]) -> "Scaling":
        """Keeps the units that `old` networks have learned. `places` are the tasks' old numbers."""
        if old.is_per_task and not self.is_per_task:
            raise CdsError(
                "The run to start from has sharing.rule=none, which gave each task units of its "
                "own. Keep that rule, or leave out start_from."
            )
        vectors = {}
        for name, own in self.vectors.items():
            if (theirs := vars(old)[name]) is None:
                vectors[name] = own
                continue
            by_task = name.startswith("reward") or old.is_per_task
            vectors[name] = (
                [own[task] if place is None else theirs[place] for task, place in enumerate(places)]
                if by_task
                else np.broadcast_to(theirs, np.shape(own))
            )
        for name, widen in (("observation_low", np.minimum), ("observation_high", np.maximum)):
            if name in vectors:
                vectors[name] = widen(vectors[name], vars(self)[name])
        return Scaling.from_lists(self.coding, old.zooms, **vectors)

    def reaching(self, low: np.ndarray, high: np.ndarray) -> "Scaling":
        """Widens the range of actions to take these in.

        Tasks with units of their own still share networks, so all widen in the same proportion.
        """
        radius = self.action_radius

        def widened(edge: np.ndarray, wanted: np.ndarray, sign: int) -> np.ndarray:
            excess = np.maximum(sign * (wanted - edge), 0)
            share = np.divide(excess, radius, out=np.zeros_like(radius), where=radius > 0)
            share = np.atleast_2d(share).max(axis=0)
            moved = np.where(radius > 0, radius * share * (share > 2 * SLIGHT_EXCESS), excess)
            return edge + sign * moved

        low, high = widened(self.action_low, low, -1), widened(self.action_high, high, 1)
        return dataclasses.replace(self, action_low=low, action_high=high)

    def within(self, bounds: Sequence[Bounds | None]) -> "Scaling":
        """Keeps each task's actions inside its environment's `bounds`, if it has any."""
        limits = np.array([self.of_task(task).action_limits for task in range(len(bounds))])
        pairs = zip(limits, bounds, strict=True)
        narrowed = np.array([x if own is None else np.clip(x, *own) for x, own in pairs], "f4")
        if np.array_equal(narrowed, limits):
            return self
        return dataclasses.replace(self, action_floor=narrowed[:, 0], action_ceiling=narrowed[:, 1])

    @property
    def action_limits(self) -> Bounds:
        """The lowest and highest actions that a policy gives."""
        if self.action_floor is None or self.action_ceiling is None:
            return self.logged_limits
        return self.action_floor, self.action_ceiling

    @property
    def logged_limits(self) -> Bounds:
        """The same, whatever an environment allows."""
        low, high, coding = self.action_low, self.action_high, self.coding
        if coding is None:
            return low, high
        where, is_coded = low.__array_namespace__().where, coding.vector("is_coded")
        return where(is_coded, coding.vector("low"), low), where(
            is_coded, coding.vector("high"), high
        )

    @property
    def action_centre(self) -> np.ndarray:
        return (self.action_low + self.action_high) / 2

    @property
    def action_radius(self) -> np.ndarray:
        return (self.action_high - self.action_low) / 2

    def beyond_range(self, observations: Any, margin: float) -> Any:
        """How far each value lies outside its logged range, widened by `margin` of it each way."""
        return observations - self._clip(observations, margin)

    def _clip(self, observations: Any, margin: float = OBSERVATION_MARGIN) -> Any:
        low, high = self.observation_low, self.observation_high
        if low is None or high is None:
            return observations
        return observations.clip(low - margin * (high - low), high + margin * (high - low))

    def clip_observations(self, observations: Any) -> Any:
        """Networks extrapolate wildly, most of all from a column that hardly moved in the log."""
        if self.coding is None:
            return self._clip(observations)
        is_angle = np.array(self.coding.observation_periods) > 0
        return observations.__array_namespace__().where(
            is_angle, observations, self._clip(observations)
        )

    def scale_observations(self, observations: Any) -> Any:
        return (
            self.clip_observations(observations) - self.observation_mean
        ) * self.observation_gain

    def unscale_observations(self, observations: np.ndarray) -> np.ndarray:
        """A column that the networks do not see comes back as its mean."""
        gain = self.observation_gain
        return self.observation_mean + observations / np.where(gain > 0, gain, np.inf)

    def scale_codes(self, codes: np.ndarray) -> np.ndarray:
        radius = self.action_radius
        return (codes - self.action_centre) / np.where(radius > 0, radius, 1)

    def scale_actions(self, actions: np.ndarray, observations: Any = None) -> np.ndarray:
        """With a coding, it needs the `observations` in which they were taken, as logged."""
        if self.coding:
            actions = self.coding.encode(actions, self.clip_observations(observations))
        return self.scale_codes(actions)

    def unscale_actions(self, actions: Any, observations: Any = None) -> Any:
        actions = self.action_centre + actions * self.action_radius
        if self.coding:
            actions = self.coding.decode(actions, self.clip_observations(observations))
        return actions.clip(*self.action_limits)

    def scale_in_place(self, table: Table) -> Table:
        """Rewrites a table of NumPy arrays, a block at a time to spare memory.

        The table that it returns shares those arrays, and has what the coding adds.
        """
        coding = self.coding
        drifts = np.empty_like(table.actions) if coding and coding.slopes.any() else None
        parts = [(self, slice(None))]
        if self.is_per_task:
            parts = [(self.of_task(i), rows) for i, rows in enumerate(_own_rows(table))]
        columns = table.observations, table.actions, table.rewards, table.next_observations
        for scaling, rows in parts:
            for block in blocks(len(table.actions[rows])):
                before, actions, rewards, after = (np.asarray(x)[rows][block] for x in columns)
                if coding and drifts is not None:
                    moved = scaling.action_centre + coding.drift(before, after)
                    drifts[rows][block] = scaling.scale_codes(moved)
                actions[:] = scaling.scale_actions(actions, before)
                before[:], after[:] = map(scaling.scale_observations, (before, after))
                rewards[:] = rewards * self.reward_gain + self.reward_shift
        return table._replace(drifts=drifts, spaces=self.spaces)


def _own_rows(table: Table) -> list[slice]:
    return [slice(*span) for span in itertools.pairwise(np.asarray(table.bounds))]


def single_task_tables(table: Table) -> list[Table]:
    """Each task's own rows with its own labels, as views of a NumPy table."""
    return [
        Table(
            table.observations[rows],
            table.actions[rows],
            table.rewards[rows, task : task + 1],
            table.next_observations[rows],
            table.terminals[rows, task : task + 1],
            table.episode_ends[rows],
            table.bounds[task : task + 2] - rows.start,
        )
        for task, rows in enumerate(_own_rows(table))
    ]


def widest(bounds: Sequence[Bounds | None]) -> Bounds | None:
    known = [own for own in bounds if own is not None]
    return (np.min(known, axis=(0, 1)), np.max(known, axis=(0, 1))) if known else None


def action_range(actions: np.ndarray, bounds: Bounds | None) -> Bounds:
    """That of the logged actions, widened to an environment's `bounds` where those are near.

    Far bounds would squeeze all logged actions into a sliver of what the networks can give.
    """
    low, high = actions.min(axis=0), actions.max(axis=0)
    if bounds is not None:
        reach = NEAR_BOUND * (high - low)
        low, high = (
            np.where(bounds[0] >= low - reach, np.minimum(low, bounds[0]), low),
            np.where(bounds[1] <= high + reach, np.maximum(high, bounds[1]), high),
        )
    return low, high


class Statistics(NamedTuple):
    """What a scaling is fitted to, in the data's own units. Each pair is a mean and a gain."""

    observations: tuple[np.ndarray, np.ndarray]
    actions: np.ndarray  # [rows, size]. Only the extremes matter.
    rewards: tuple[np.ndarray, np.ndarray]
    extremes: Bounds | None = None  # Of the observations.
    coding: Coding | None = None  # If there is one, `actions` are codes.

    @classmethod
    def of(cls, table: Table, coding: Coding | None = None) -> "Statistics":
        mean, gain = moments(np.asarray(table.rewards))
        variance = np.divide(1, gain**2, out=np.zeros_like(gain), where=gain > 0)
        # Where episodes can end, a shift changes which policy is best, and a steady reward is a
        # cost of time or a prize for survival. It stays, so it counts towards the rewards' size.
        can_end = np.asarray(table.terminals).any(axis=0)
        size = np.sqrt(variance + np.where(can_end | (variance == 0), mean**2, 0))
        rewards = np.where(can_end, 0, mean), 1 / np.where(size > 0, size, 1)
        states, actions = np.asarray(table.observations), np.asarray(table.actions)
        if coding:
            actions = np.concatenate(
                [coding.encode(actions[x], states[x]) for x in blocks(len(states))]
            )
        both = states, np.asarray(table.next_observations)
        extremes = (
            np.minimum(*(x.min(axis=0) for x in both)),
            np.maximum(*(x.max(axis=0) for x in both)),
        )
        return cls(moments(states), actions, rewards, extremes, coding)


def _code_range(codes: np.ndarray, coding: Coding | None, bounds: Bounds | None) -> Bounds:
    low, high = action_range(codes, bounds)
    for i, column in enumerate(coding.columns if coding else ()):
        if column.is_coded:
            low[i], high[i] = column.code_range or (codes[:, i].min(), codes[:, i].max())
    return low, high


def fit_scaling(
    data: Statistics | list[Statistics], config: ConfigDict, bounds: Sequence[Bounds | None] = ()
) -> Scaling:
    """One scaling for all tasks, or from a list one for each. `bounds` limit their actions."""
    if isinstance(data, list):
        pairs = zip(data, bounds, strict=True)
        return Scaling.side_by_side([fit_scaling(own, config, [limits]) for own, limits in pairs])
    observation = read(ObservationSettings, config.observation)
    reward = read(RewardSettings, config.reward)
    mean, gain = data.observations
    centre, reward_gain = data.rewards
    if not observation.normalize:
        mean, gain = np.zeros_like(mean), np.ones_like(gain)
    if not reward.normalize:
        centre, reward_gain = np.zeros_like(centre), np.ones_like(reward_gain)
    if any(column >= len(gain) for column in observation.ignore):
        raise CdsError(
            f"observation.ignore is {observation.ignore}, but states have {len(gain)} columns."
        )
    gain = np.where(np.isin(np.arange(len(gain)), observation.ignore), 0, gain)
    low, high = _code_range(data.actions, data.coding, widest(bounds))
    if data.coding:
        periods = np.array(data.coding.observation_periods)
        gain = np.divide(2 * np.pi, periods, out=gain.astype(float), where=periods > 0)
    extremes = data.extremes if observation.clip and data.extremes else ()
    reward_gain = reward_gain * reward.scale
    return Scaling.from_lists(
        data.coding,
        **dict(zip(("observation_low", "observation_high"), extremes, strict=False)),
        observation_mean=mean,
        observation_gain=gain,
        action_low=low,
        action_high=high,
        reward_gain=reward_gain,
        reward_shift=reward.shift - centre * reward_gain,
    )
