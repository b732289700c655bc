"""The four tasks: where each starts, and Meta-World's test of success as a function of a row."""

import dataclasses

import numpy as np

# An observation, in metres. The hand's last move stands in for Meta-World's previous frame.
HAND, GRIPPER, HAND_MOVE = slice(0, 3), 3, slice(4, 7)
DOOR_HANDLE, DRAWER_HANDLE = slice(7, 10), slice(10, 13)
DOOR, DRAWER = slice(13, 16), slice(16, 19)
OBSERVATION_SIZE, ACTION_SIZE = 19, 4


@dataclasses.dataclass(frozen=True)
class Goal:
    """One task. Offsets and radii are those of the metaworld package.

    Attributes:
        handle: Where the observation holds the handle that is to be moved.
        furniture: Where it holds the position of that door's safe, or that drawer's case.
        target_offset: From the furniture to the target.
        radius: How near the target the handle has to come.
        door_angle: At the start. No task is solved at the start of any: the door or drawer to be
            moved stands just short of the far end of its travel, and the other one half-way.
        drawer_slide: Likewise.
        package_name: In the names of the package's environment and scripted policy.
        handle_offset: From the observed handle to the point that the package measures.
        axes: Along which the distance counts.
    """

    handle: slice
    furniture: slice
    target_offset: tuple[float, float, float]
    radius: float
    door_angle: float
    drawer_slide: float
    package_name: str
    handle_offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    axes: slice = dataclasses.field(default_factory=lambda: slice(3))

    def point(self, observations: np.ndarray) -> np.ndarray:
        return observations[..., self.handle] + self.handle_offset

    def target(self, observations: np.ndarray) -> np.ndarray:
        return observations[..., self.furniture] + self.target_offset

    def reached(self, observations: np.ndarray) -> np.ndarray:
        miss = self.point(observations) - self.target(observations)
        return np.linalg.norm(miss[..., self.axes], axis=-1) <= self.radius

    def reward(self, _: np.ndarray, __: np.ndarray, next_observations: np.ndarray) -> np.ndarray:
        return self.reached(next_observations)

    def package_observation(self, observation: np.ndarray) -> np.ndarray:
        """A fresh array in the package's layout. Its door policies edit what they are given."""
        theirs = np.zeros(39)
        theirs[:3], theirs[3] = observation[HAND], observation[GRIPPER]
        theirs[4:7], theirs[-3:] = self.point(observation), self.target(observation)
        return theirs


GOALS = {
    "door_open": Goal(
        DOOR_HANDLE, DOOR, (-0.3, -0.45, 0.0), 0.08, -0.3, -0.09, "DoorOpen", axes=slice(1)
    ),
    "door_close": Goal(DOOR_HANDLE, DOOR, (0.2, -0.2, 0.0), 0.08, -1.35, -0.09, "DoorClose"),
    "drawer_open": Goal(DRAWER_HANDLE, DRAWER, (0.0, -0.36, 0.09), 0.03, -0.8, -0.04, "DrawerOpen"),
    "drawer_close": Goal(
        DRAWER_HANDLE, DRAWER, (0.0, -0.16, 0.09), 0.065, -0.8, -0.15, "DrawerClose", (0, 0, 0.05)
    ),
}
