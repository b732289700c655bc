"""Rewrites actions as numbers that networks can learn: levels, turns, and offsets from a sensor."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from cds_jax.data.spaces import Spaces


def wrap(angles: Any, period: Any, start: Any) -> Any:
    """Into the turn that begins at `start`. A column whose period is 0 stays as it is."""
    turns = angles.__array_namespace__().floor((angles - start) / np.where(period > 0, period, 1))
    return angles - period * turns


@dataclasses.dataclass(frozen=True)
class Column:
    """How one action column is taken. A choice has `levels`, and its code is a level's number.

    The code of any other column is what is left after `offset` and `slopes`.

    Attributes:
        name: For messages.
        low: With `high`, the limits of the actions that a policy gives. For an angle, its turn.
        levels: The logged values of a choice, in rising order.
        labels: The text that each value stands for, if the log has text.
        is_integer: Whether the log holds it as whole numbers.
        is_stated: Whether the caller, the file or the environment says that it is a choice.
        period: A full turn, if it is an angle.
        is_circular: Whether the codes of that angle go all the way round.
        offset: The action for a code of 0, where the observation is `Coding.origin`.
        slopes: How much the action moves with each observation column. Empty for not at all.
    """

    name: str
    low: float
    high: float
    levels: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()
    is_integer: bool = False
    is_stated: bool = False
    period: float = 0.0
    is_circular: bool = False
    offset: float = 0.0
    slopes: tuple[float, ...] = ()

    @property
    def is_choice(self) -> bool:
        return bool(self.levels)

    @property
    def is_coded(self) -> bool:
        return bool(self.levels or self.period or self.slopes)

    @property
    def code_range(self) -> tuple[float, float] | None:
        """The codes that networks call -1 and 1, unless the logged ones decide."""
        if self.levels:
            return 0, len(self.levels) - 1
        return (-self.period / 2, self.period / 2) if self.is_circular else None


@dataclasses.dataclass(frozen=True)
class Coding:
    """The same for all tasks. Its methods take the arrays of NumPy or of JAX, in the user's units.

    Attributes:
        columns: One for each action column.
        origin: The mean observation.
        observation_periods: For each observation column, a full turn if it is an angle, or else 0.
    """

    columns: tuple[Column, ...]
    origin: tuple[float, ...]
    observation_periods: tuple[float, ...]

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Coding":
        def frozen(fields: Mapping[str, Any]) -> dict[str, Any]:
            return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}

        columns = tuple(Column(**frozen(column)) for column in content["columns"])
        return cls(columns, tuple(content["origin"]), tuple(content["observation_periods"]))

    def vector(self, field: str) -> np.ndarray:
        """A field of `Column`, for all the columns."""
        values = np.array([getattr(column, field) for column in self.columns])
        return values if values.dtype == bool else values.astype(np.float32)

    @property
    def slopes(self) -> np.ndarray:
        """[observation size, action size]"""
        still = (0.0,) * len(self.origin)
        return np.array([column.slopes or still for column in self.columns], np.float32).T

    @property
    def spaces(self) -> Spaces:
        choices = {i: x for i, x in enumerate(self.columns) if len(x.levels) > 1}
        # Two levels lie in order whatever they mean, so beside an amount they can pass for one.
        fewest = 3 if len(choices) < len(self.columns) else 2
        return Spaces(
            tuple((i, len(column.levels)) for i, column in choices.items()),
            tuple(i for i, column in enumerate(self.columns) if column.is_circular),
            tuple(i for i, period in enumerate(self.observation_periods) if period),
            tuple(x.name for x in choices.values() if x.is_stated and len(x.levels) >= fewest),
        )

    def _anchors(self, observations: Any) -> Any:
        if not self.slopes.any():
            return self.vector("offset")
        moved = (observations - np.array(self.origin, np.float32))[..., None] * self.slopes
        return self.vector("offset") + moved.sum(axis=-2)  # A product would round on a TPU.

    def _with_levels(self, values: Any, convert: Any) -> Any:
        xp = values.__array_namespace__()
        parts = [
            convert(values[..., i, None], np.array(x.levels, "f4")) if x.levels else values[..., i]
            for i, x in enumerate(self.columns)
        ]
        return xp.stack([xp.astype(part, values.dtype) for part in parts], axis=-1)

    def encode(self, actions: Any, observations: Any) -> Any:
        period = self.vector("period")
        codes = wrap(actions - self._anchors(observations), period, -period / 2)
        return self._with_levels(codes, lambda x, levels: abs(x - levels).argmin(axis=-1))

    def decode(self, codes: Any, observations: Any) -> Any:
        def level(code: Any, levels: np.ndarray) -> Any:
            chosen = code.round().clip(0, len(levels) - 1) == np.arange(len(levels), dtype="f4")
            return (chosen * levels).sum(axis=-1)

        actions = self._with_levels(codes + self._anchors(observations), level)
        actions = codes.__array_namespace__().where(
            self.vector("is_integer"), actions.round(), actions
        )
        return wrap(actions, self.vector("period"), self.vector("low"))

    def drift(self, observations: Any, next_observations: Any) -> Any:
        """How far a step moves the action that a code of 0 stands for."""
        period = self.vector("period")
        return wrap((next_observations - observations) @ self.slopes, period, -period / 2)
