"""OGBench's success test, as a function of observations alone."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from cds_jax.domains.ogbench.catalog import Entry
from cds_jax.domains.ogbench.env import OgbenchEnv

# An observation holds the arm, then each cube, each button, the drawer and the window.
ARM_COLUMNS, CUBE_COLUMNS, BUTTON_COLUMNS = 19, 9, 4
TABLE_CENTRE = np.array([0.425, 0.0, 0.0])
CUBE_SCALE, DRAWER_SCALE, WINDOW_SCALE = 10.0, 18.0, 15.0  # From metres to an observation's units.
TOLERANCE = 0.04


class Condition(NamedTuple):
    """The columns from `start` on lie within `tolerance` of `target`."""

    start: int
    target: np.ndarray
    tolerance: float


class Goal(NamedTuple):
    conditions: tuple[Condition, ...]

    def distances(self, observations: np.ndarray) -> np.ndarray:
        """From each condition in units of its tolerance, [rows, conditions]."""
        distances = [
            np.linalg.norm(observations[:, start : start + len(target)] - target, axis=1) / within
            for start, target, within in self.conditions
        ]
        return np.stack(distances, axis=1)

    def reward(self, observations: np.ndarray) -> np.ndarray:
        """Minus the number of unmet conditions."""
        return -np.sum(self.distances(observations) > 1, axis=1)


def _table_conditions(env: Any) -> list[Condition]:
    conditions, column = [], ARM_COLUMNS
    for mocap in getattr(env, "_cube_target_mocap_ids", ()):
        place = CUBE_SCALE * (env.data.mocap_pos[mocap] - TABLE_CENTRE)
        conditions.append(Condition(column, place, CUBE_SCALE * TOLERANCE))
        column += CUBE_COLUMNS
    for state in getattr(env, "_target_button_states", ()):
        conditions.append(Condition(column + state, np.ones(1), 0.5))  # States are one-hot.
        column += BUTTON_COLUMNS
    if hasattr(env, "_target_drawer_pos"):
        slides = (env._target_drawer_pos, DRAWER_SCALE), (env._target_window_pos, WINDOW_SCALE)
        for place, scale in slides:
            conditions.append(Condition(column, np.array([scale * place]), scale * TOLERANCE))
            column += 2  # Its position and its velocity.
    return conditions


def read_goal(entry: Entry, task: int) -> Goal:
    """That of a single-task environment, which keeps it in private fields."""
    with contextlib.closing(OgbenchEnv(entry, task)) as wrapper:
        wrapper.reset(seed=0)
        env = wrapper.inner.unwrapped
        if entry.is_maze:
            return Goal((Condition(0, np.array(env.cur_goal_xy, float), env._goal_tol),))
        return Goal(tuple(_table_conditions(env)))
