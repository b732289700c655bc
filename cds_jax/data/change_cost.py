"""A price on changing an action. The policy has to see the last action to weigh it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from cds_jax.data.coding import wrap
from cds_jax.data.dataset import Dataset
from cds_jax.data.kinds import Reference, resolve_columns
from cds_jax.data.layout import flatten_observation
from cds_jax.data.task import RowFunction, Task, resolve
from cds_jax.errors import CdsError


@dataclasses.dataclass(frozen=True)
class _Prices:
    """Vectors over the action columns."""

    costs: np.ndarray
    periods: np.ndarray
    is_choice: np.ndarray

    @classmethod
    def create(cls, log: Dataset, costs: Mapping[Reference, float]) -> "_Prices":
        columns = range(log.sizes[1])
        vector = np.zeros(len(columns), np.float32)
        for reference, cost in costs.items():
            if not 0 <= cost < math.inf:
                raise CdsError(f"The cost of changing {reference!r} is {cost}. Give 0 or more.")
            vector[[i for _, i in resolve_columns(log, reference, ["actions"], "costs")]] = cost
        periods = np.array([log.action_angles.get(i, 0) for i in columns], np.float32)
        return cls(vector, periods, np.isin(columns, log.discrete_actions))

    def __call__(self, last: np.ndarray, actions: np.ndarray) -> np.ndarray:
        changes = np.abs(wrap(actions - last, self.periods, -self.periods / 2))
        return np.where(self.is_choice, changes > 0, changes) @ self.costs


class _LastAction(gymnasium.Wrapper):
    """Shows the last action after the observation, and charges for leaving it."""

    def __init__(self, env: gymnasium.Env, log: Dataset, prices: _Prices) -> None:
        super().__init__(env)
        self._layout, self._prices = log.observation_layout, prices
        firsts = log.actions[np.append(True, log.episode_ends[:-1])]
        self._last = self._first = np.quantile(firsts, 0.5, axis=0, method="lower")
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (sum(log.sizes[:2]),))

    def _shown(self, observation: Any) -> np.ndarray:
        return np.append(flatten_observation(observation, self._layout), self._last)

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        self._last = self._first
        return self._shown(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        parts = map(np.ravel, action) if isinstance(action, tuple) else [np.ravel(action)]
        last, self._last = self._last, np.concatenate([*parts], dtype=np.float32)
        reward = float(reward) - float(self._prices(last, self._last))
        return self._shown(observation), reward, terminated, truncated, info


def _with_last_action(log: Dataset, prices: _Prices) -> Dataset:
    """An episode's first action counts as having been set before it."""
    goes_on = np.append(False, ~log.episode_ends[:-1])
    if not (
        goes_on.any()
        and (log.observations[1:] == log.next_observations[:-1])[goes_on[1:]].mean() > 0.9
    ):
        raise CdsError(
            f"A cost on change needs whole episodes in order, and the rows of {log.source} do not "
            "follow each other."
        )
    last, (size, width, _) = log.actions[np.arange(len(log)) - goes_on], log.sizes
    names = (
        *(log.column_name("observations", i) for i in range(size)),
        *(f"last {log.column_name('actions', i).removeprefix('the ')}" for i in range(width)),
    )
    return dataclasses.replace(
        log,
        observations=np.hstack([log.observations, last]),
        next_observations=np.hstack([log.next_observations, log.actions]),
        rewards=None if log.rewards is None else log.rewards - prices(last, log.actions),
        observation_layout=tuple((name, ()) for name in names),
        observation_names=(),
        observation_shape=None,
        observation_angles={**log.observation_angles}
        | {size + i: period for i, period in log.action_angles.items()},
        headers={**log.headers, "observations": names},
    )


def with_change_cost(task: Task, costs: Mapping[Reference, float]) -> Task:
    """The task with a price on changing its actions, and the last action after each observation.

    Its `reward` and `terminal` functions and its environment go on seeing what they saw before.

    Args:
        task: Its data is loaded at once, and must hold whole episodes in order.
        costs: By an action column's name or number, the reward that is lost for each unit by which
            it moves in a step. For a column that was loaded as `discrete`, that for each switch.
    """
    log = resolve(task.data)
    if not isinstance(log, Dataset):
        raise CdsError(f"Task {task.name!r} has images, and a cost on change is for states only.")
    prices, size = _Prices.create(log, costs), log.sizes[0]

    def seeing_less(function: RowFunction | None, charges: bool) -> RowFunction | None:
        def narrowed(before: np.ndarray, actions: np.ndarray, after: np.ndarray) -> np.ndarray:
            assert function is not None
            values = np.ravel(function(before[:, :size], actions, after[:, :size]))
            return values - prices(before[:, size:], actions) if charges else values

        return function and narrowed

    def make_env(render_mode: str | None = None) -> gymnasium.Env:
        return _LastAction(task.make_env(render_mode is not None), log, prices)

    return dataclasses.replace(
        task,
        data=_with_last_action(log, prices),
        reward=seeing_less(task.reward, charges=True),
        terminal=seeing_less(task.terminal, charges=False),
        env=task.env and make_env,
    )
