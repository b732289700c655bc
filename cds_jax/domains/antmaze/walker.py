"""An ant that walks in whatever direction it is told, trained online with SAC.

The shipped weights come from `python -m tools.train_walker`.
"""

import math
from pathlib import Path

import numpy as np
from flax import traverse_util

from cds_jax.domains.antmaze.ant import ACTIONS
from cds_jax.domains.antmaze.symmetry import quarter_turns
from cds_jax.domains.collection.sac import Sac, SacSettings

WEIGHTS = Path(__file__).with_name("walker.npz")
SETTINGS = SacSettings(discount=0.97, environments=32, updates=8)
INPUT_SIZE = 29


def _turns(bearing: float) -> int:
    return round(bearing / (math.pi / 2)) % 4


def walker_input(state: np.ndarray, bearing: float) -> np.ndarray:
    """The wanted direction and the state without x and y, turned so that it is about +x."""
    turned = quarter_turns(_turns(bearing))[0] @ state
    angle = bearing - _turns(bearing) * math.pi / 2
    parts = [math.cos(angle), math.sin(angle), turned[2]], 2 * turned[3:7], turned[7:17]
    return np.concatenate([*parts, turned[17:] / 2], dtype=np.float32)


def to_motors(action: np.ndarray, bearing: float) -> np.ndarray:
    """Undoes the turn that `walker_input` made."""
    return quarter_turns(_turns(bearing))[1] @ action


class Walker:
    """The trained policy: states and bearings in, actions out."""

    def __init__(self, path: Path = WEIGHTS) -> None:
        with np.load(path, allow_pickle=False) as file:
            self._actor = traverse_util.unflatten_dict(dict(file), sep="/")
        self._sac = Sac(INPUT_SIZE, ACTIONS, SETTINGS)

    def __call__(self, states: np.ndarray, bearings: list[float]) -> np.ndarray:
        actions = np.asarray(
            self._sac.act(self._actor, np.stack([*map(walker_input, states, bearings)]))
        )
        return np.stack([*map(to_motors, actions, bearings)])
