"""A controller that reads the simulator's state, and makes a half-trained policy's mistakes."""

import math

import numpy as np

from cds_jax.domains.pickplace.env import REACH, PickPlaceEnv, to_world
from cds_jax.domains.pickplace.scene import FIXTURES, LIFTED_HEIGHT, TASKS

# At noise 1: how often it goes for the wrong object or fixture, and how often its aim is off.
WRONG_SUBJECT = {"lift": 0.4, "place": 0.09}
BAD_AIM = {"lift": 0.42, "place": 0.09}
AIM_ERROR = {"lift": 0.035, "place": 0.06}
JITTER = np.array([0.16, 0.16, 0.2, 0.25])  # On every action.
WRONG_SWITCH = 0.015  # On each step, for the gripper and for terminating.

WORKING_HEIGHT = {"lift": 0.008, "place": 0.06}
TOLERANCE = {"lift": 0.02, "place": 0.03}


class Controller:
    """Plays the episode that `env` has just begun. `noise` scales every kind of mistake."""

    def __init__(self, env: PickPlaceEnv, noise: float, random: np.random.Generator) -> None:
        self._scene, self._noise, self._random = env.scene, noise, random
        self._skill, self._subject = TASKS[env.task]
        choices = env.scene.in_bin if self._skill == "lift" else FIXTURES
        others = [name for name in choices if name != self._subject]
        if others and self._slips(WRONG_SUBJECT[self._skill]):
            self._subject = others[random.integers(len(others))]
        error = random.normal(0, AIM_ERROR[self._skill], 2)
        self._aim_error = error * self._slips(BAD_AIM[self._skill])
        self._closed = self._skill == "place"

    def _slips(self, chance: float) -> bool:
        return bool(self._random.random() < self._noise * chance)

    def _approach(self) -> tuple[np.ndarray, bool]:
        """The move towards the subject, down a funnel, and whether the hand has arrived."""
        scene, pose, height = self._scene, self._scene.pose, WORKING_HEIGHT[self._skill]
        offset = scene.position(self._subject)[:2] + self._aim_error - pose[:2]
        distance, turn = math.hypot(*offset), 0.0
        if self._skill == "lift" and self._subject != "can":
            symmetry = math.pi / 2 if self._subject == "milk" else math.pi
            turn = (scene.heading(self._subject) - pose[3] + symmetry / 2) % symmetry - symmetry / 2
        descent = height + min(1.2 * max(distance - 0.012, 0), 0.07) - pose[2]
        arrived = distance < TOLERANCE[self._skill] and pose[2] < height + 0.018
        return to_world(np.array([*offset, descent, turn]), -pose[3]) / REACH, arrived

    def _intention(self) -> tuple[np.ndarray, bool, bool]:
        """The move, whether to close the gripper, and whether to terminate."""
        lifting = self._skill == "lift"
        if self._closed == lifting:
            high = self._scene.pose[2] > LIFTED_HEIGHT
            return np.array([0.0, 0.0, 0.8, 0.0]), lifting, high or not lifting
        move, arrived = self._approach()
        return move, arrived == lifting, False

    def __call__(self, _: object = None) -> np.ndarray:
        move, close, terminate = self._intention()
        move = np.clip(move, -0.85, 0.85) + self._noise * JITTER * self._random.normal(size=4)
        self._closed = close != self._slips(WRONG_SWITCH)
        switches = np.where([self._closed, terminate != self._slips(WRONG_SWITCH)], 1, -1)
        return np.concatenate([np.clip(move, -1, 1), switches]).astype(np.float32)
