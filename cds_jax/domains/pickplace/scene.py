"""The bin, the objects, the fixtures and the gripper, and which tasks they stand solved for."""

import functools
import math
from pathlib import Path

import mujoco
import numpy as np

# How high each object's origin lies when it rests.
OBJECTS = {
    "banana": 0.013,
    "bottle": 0.018,
    "sausage": 0.014,
    "milk": 0.028,
    "food": 0.014,
    "can": 0.02,
    "carrot": 0.015,
}
FIXTURES = ("bowl", "plate", "divider_plate")
# Each task's skill, and what it is about.
TASKS = {
    **{f"lift_{name}": ("lift", name) for name in OBJECTS},
    **{f"place_{name}": ("place", name) for name in FIXTURES},
}

# The hand's pose is x, y, z and azimuth. The bin lies at y < 0, and the fixtures beyond it.
LOWEST_POSE, HIGHEST_POSE = (-0.24, -0.29, 0.008, -2.0), (0.24, 0.3, 0.22, 2.0)
BIN_CENTRE, FIXTURES_CENTRE = np.array([0.0, -0.16]), np.array([0.0, 0.16])
OBJECT_SCATTER, OBJECT_SPACING, MOST_OBJECTS = 0.105, 0.09, 5
FIXTURE_RING, FIXTURE_SCATTER, FIXTURE_RADIUS = 0.1, 0.008, 0.06
START_HEIGHT, START_SCATTER = 0.16, 0.04
LIFTED_HEIGHT, PLACED_HEIGHT = 0.08, 0.055
FINGER_TRAVEL = 0.045
SUBSTEPS = 36


@functools.cache
def model() -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("scene.xml")))


def _spread_out(count: int, random: np.random.Generator) -> np.ndarray:
    while True:
        places = random.uniform(-OBJECT_SCATTER, OBJECT_SCATTER, (256, count, 2))
        gaps = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1) + np.eye(count)
        roomy = places[gaps.min(axis=(1, 2)) >= OBJECT_SPACING]
        if len(roomy):
            return BIN_CENTRE + roomy[0]


class Scene:
    """One simulation. All that varies is in its data, so that every scene shares the model."""

    def __init__(self) -> None:
        self.model, self.data = model(), mujoco.MjData(model())
        self.in_bin: list[str] = []
        self.carried: str | None = None  # What the gripper held at the start.

    @property
    def pose(self) -> np.ndarray:
        return self.data.qpos[:4].copy()

    @property
    def closure(self) -> float:
        """From 0 with the fingers wide open to 1 with them touching."""
        return float(self.data.qpos[4] / FINGER_TRAVEL)

    def position(self, name: str) -> np.ndarray:
        return self.data.body(name).xpos.copy()

    def heading(self, name: str) -> float:
        """The azimuth of an object's long axis."""
        rotation = self.data.body(name).xmat
        return math.atan2(rotation[3], rotation[0])

    def _put(self, name: str, position: tuple[float, ...], heading: float = 0.0) -> None:
        joint = self.data.joint(name)
        joint.qpos, joint.qvel = (*position, math.cos(heading / 2), 0, 0, math.sin(heading / 2)), 0

    def arrange(self, task: str, objects: int, random: np.random.Generator) -> None:
        """Lifting starts open-handed over the bin, placing with an object over the fixtures."""
        skill, subject = TASKS[task]
        mujoco.mj_resetData(self.model, self.data)
        names = sorted(map(str, random.permutation(list(OBJECTS))), key=lambda n: n != subject)
        self.carried = names.pop() if skill == "place" else None
        self.in_bin = names[:objects]
        for index, name in enumerate(names[objects:]):
            self._put(name, (5.0 + index, 0.0, -5.0))  # Falling, out of sight, touching nothing.
        for name, place in zip(self.in_bin, _spread_out(objects, random), strict=True):
            self._put(name, (*place, OBJECTS[name]), random.uniform(-math.pi, math.pi))

        angles = math.pi / 2 + 2 * math.pi / 3 * random.permutation(3) + random.uniform(-0.3, 0.3)
        for index, angle in enumerate(angles):
            place = FIXTURES_CENTRE + FIXTURE_RING * np.array([math.cos(angle), math.sin(angle)])
            self.data.mocap_pos[index, :2] = place + random.uniform(-1, 1, 2) * FIXTURE_SCATTER

        centre = FIXTURES_CENTRE if self.carried else BIN_CENTRE
        start = centre + random.uniform(-START_SCATTER, START_SCATTER, 2)
        pose = np.array([*start, START_HEIGHT, random.uniform(-0.3, 0.3)])
        self.data.qpos[:4] = self.data.ctrl[:4] = pose
        if self.carried:
            self.data.qpos[4:6], self.data.ctrl[4] = 0.02, FINGER_TRAVEL
            for _ in range(4):  # Held in place while the fingers close on it.
                self._put(self.carried, (*start, START_HEIGHT + 0.008), pose[3])
                mujoco.mj_step(self.model, self.data, 4)
        self.move(pose, closed=bool(self.carried))

    def move(self, pose: np.ndarray, closed: bool) -> None:
        self.data.ctrl = *np.clip(pose, LOWEST_POSE, HIGHEST_POSE), FINGER_TRAVEL * closed
        mujoco.mj_step(self.model, self.data, SUBSTEPS)
        mujoco.mj_kinematics(self.model, self.data)
        mujoco.mj_camlight(self.model, self.data)

    def fingers_on(self, name: str) -> int:
        """How many fingers touch an object."""
        bodies = self.model.geom_bodyid[self.data.contact.geom]
        touching = bodies[(bodies == self.model.body(name).id).any(axis=1)]
        return sum(self.model.body(finger).id in touching for finger in ("left", "right"))

    def _lifted(self, name: str) -> bool:
        _, y, z = self.position(name)
        return name in self.in_bin and z > LIFTED_HEIGHT and y < 0 and self.fingers_on(name) == 2

    def _rests_on(self, name: str, fixture: str) -> bool:
        offset = self.position(name) - self.position(fixture)
        inside = math.hypot(*offset[:2]) < FIXTURE_RADIUS and offset[2] < PLACED_HEIGHT
        return inside and not self.fingers_on(name)

    def solves(self, task: str) -> bool:
        """Whether the object is held high over the bin, or some object lies on the fixture."""
        skill, subject = TASKS[task]
        if skill == "lift":
            return bool(self._lifted(subject))
        present = filter(None, [*self.in_bin, self.carried])
        return any(self._rests_on(name, subject) for name in present)
