"""The Sawyer arm at a table with both a door and a drawer, built from the metaworld package."""

import functools
import types
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import gymnasium
import mujoco
import numpy as np

from cds_jax.domains.metaworld.tasks import ACTION_SIZE, DOOR, GOALS, HAND, OBSERVATION_SIZE
from cds_jax.domains.rendering import Camera, RenderedEnv
from cds_jax.errors import choose, import_extra

SUBSTEPS, METRES_PER_STEP = 5, 0.01
HAND_START, HAND_RANGE = (0.2, 0.5, 0.3), ((-0.5, 0.4, 0.05), (0.5, 1.0, 0.5))
PLACES = {  # Drawn anew for each episode.
    "door": ((-0.05, 0.85, 0.15), (0.03, 0.95, 0.15)),
    "drawer": ((0.38, 0.85, 0.0), (0.44, 0.9, 0.0)),
}
# In the varied scene: where the hand starts, clear of the door, and how far each joint travels.
HAND_STARTS, STEPS_TO_START = ((-0.3, 0.42, 0.32), (0.45, 0.6, 0.42)), 30
TRAVEL = {"door_angle": (-1.5, 0.0), "drawer_slide": (-0.16, 0.0)}
JOINTS = {"door_angle": "doorjoint", "drawer_slide": "goal_slidey"}


def package(module: str) -> types.ModuleType:
    return import_extra(module, "metaworld", "The Meta-World domain")


@functools.cache
def scene() -> mujoco.MjModel:
    """The package's door scene, with its drawer added."""
    folder = Path(str(package("metaworld").__file__)).parent / "assets" / "sawyer_xyz"
    root = ElementTree.parse(folder / "sawyer_door_pull.xml").getroot()
    root.insert(1, ElementTree.Element("include", file="../objects/assets/drawer_dependencies.xml"))
    world = root.findall("worldbody")[0]
    world.remove(world.findall("site")[0])
    drawer = ElementTree.SubElement(world, "body", name="drawer")
    ElementTree.SubElement(drawer, "include", file="../objects/assets/drawer.xml")
    for body in world.findall("body"):
        body.set("mocap", "true")  # Their places then belong to the data, and envs share a model.
    for include in root.iter("include"):
        include.set("file", str((folder / include.attrib["file"]).resolve()))
    ElementTree.SubElement(root, "compiler", meshdir=str(folder), texturedir=str(folder))
    model = mujoco.MjModel.from_xml_string(ElementTree.tostring(root, encoding="unicode"))
    model.eq_data[0] = [0, 0, 0, 0, 0, 0, -1, 0, 0, 0, 5]  # The hand follows its target exactly.
    return model


def _aim_hand(data: mujoco.MjData, position: Any) -> None:
    index = data.model.body("mocap").mocapid[0]
    data.mocap_pos[index], data.mocap_quat[index] = position, (1, 0, 1, 0)


def _pose_at(hand: Any, steps: int, start: np.ndarray | None = None) -> np.ndarray:
    """The joint positions after the hand has moved to a place for so many steps."""
    data = mujoco.MjData(scene())
    data.qpos = data.qpos if start is None else start
    for name, (low, _) in PLACES.items():
        data.mocap_pos[scene().body(name).mocapid[0]] = np.add(low, (0, 2, 0))  # Out of the way.
    _aim_hand(data, hand)
    data.ctrl = -1, 1
    mujoco.mj_step(scene(), data, steps * SUBSTEPS)
    return data.qpos.copy()


@functools.cache
def _resting_pose() -> np.ndarray:
    return _pose_at(HAND_START, 200)


class DoorAndDrawerEnv(RenderedEnv):
    """Actions move the hand by up to 1 cm along each axis, and close the gripper.

    The reward is 1 on each step on which the task stands solved, or with `dense` the package's
    shaped reward. Success does not end the episode. With `varied`, the hand starts anywhere in
    front of the furniture, and the piece that the task leaves alone anywhere along its travel.
    """

    def __init__(
        self,
        task: str,
        episode_steps: int = 200,
        dense: bool = False,
        render_mode: str | None = None,
        varied: bool = False,
    ) -> None:
        self.goal, self.varied = choose(GOALS, task, "Meta-World task"), varied
        self.episode_steps, self.dense, self.render_mode = episode_steps, dense, render_mode
        self.model, self.data = scene(), mujoco.MjData(scene())
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (OBSERVATION_SIZE,))
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (ACTION_SIZE,))
        self.metadata = {**self.metadata, "render_fps": 40}
        self._steps = 0
        self._first = self._last = np.zeros(OBSERVATION_SIZE, np.float32)
        self._aim = self._first_grip = np.zeros(3)
        # Views that follow the simulation. Looking them up by name on each step is slow.
        bodies = "hand", "rightclaw", "leftclaw", "drawer_link", "door", "drawer"
        self._at = {name: self.data.body(name).xpos for name in bodies}
        self._at["handle"] = self.data.geom("handle").xpos

    def _observe(self, hand_before: np.ndarray) -> np.ndarray:
        mujoco.mj_kinematics(self.model, self.data)
        at = self._at
        opening = min(float(np.linalg.norm(at["rightclaw"] - at["leftclaw"])) / 0.1, 1.0)
        arm = [at["hand"], [opening], at["hand"] - hand_before]
        handles = [at["handle"], at["drawer_link"] + (0, -0.16, 0)]
        self._last = np.concatenate([*arm, *handles, at["door"], at["drawer"]], dtype=np.float32)
        return self._last.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos, self._aim, self._steps = _resting_pose(), np.array(HAND_START), 0
        joints = {name: getattr(self.goal, name) for name in JOINTS}
        if self.varied:
            self._aim = self.np_random.uniform(*HAND_STARTS)
            self.data.qpos = _pose_at(self._aim, STEPS_TO_START, _resting_pose())
            other = "drawer_slide" if self.goal.furniture == DOOR else "door_angle"
            joints[other] = self.np_random.uniform(*TRAVEL[other])
        for name, position in joints.items():
            self.data.joint(JOINTS[name]).qpos = position
        for name, (low, high) in PLACES.items():
            self.data.mocap_pos[self.model.body(name).mocapid[0]] = self.np_random.uniform(
                low, high
            )
        _aim_hand(self.data, self._aim)
        mujoco.mj_forward(self.model, self.data)
        self._first, self._first_grip = self._observe(self._at["hand"]), self._grip()
        self.marker = self.goal.target(self._first), 0.02
        return self._first.copy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action = np.clip(action, -1, 1)
        self._aim = np.clip(self._aim + METRES_PER_STEP * action[:3], *HAND_RANGE)
        _aim_hand(self.data, self._aim)
        self.data.ctrl = action[3], -action[3]
        mujoco.mj_step(self.model, self.data, SUBSTEPS)
        self._steps += 1
        outcome = self._observe(self._last[HAND])
        success = bool(self.goal.reached(outcome))
        reward = self._dense_reward(action, outcome) if self.dense else float(success)
        return outcome, reward, False, self._steps >= self.episode_steps, {"success": success}

    def _grip(self) -> np.ndarray:
        return (
            self.data.site("rightEndEffector").xpos + self.data.site("leftEndEffector").xpos
        ) / 2

    def _dense_reward(self, action: np.ndarray, outcome: np.ndarray) -> float:
        """Calls the package's own function, on a stand-in with the attributes that it reads."""
        goal, name = self.goal, self.goal.package_name.replace("DoorOpen", "Door")
        origin = self._first[goal.furniture] if "Door" in name else goal.point(self._first)
        stand_in = types.SimpleNamespace(
            reward_function_version="v2",
            data=self.data,
            tcp_center=self._grip(),
            init_tcp=self._first_grip,
            hand_init_pos=np.array(HAND_START),
            obj_init_pos=origin,
            _target_pos=goal.target(outcome),
            maxDist=0.2,
            TARGET_RADIUS=0.05,
        )
        original = getattr(package("metaworld.envs"), f"Sawyer{name}EnvV3")
        return float(
            original.compute_reward(stand_in, action, goal.package_observation(outcome))[0]
        )

    def make_camera(self) -> Camera:
        camera = Camera(self.model, 320, 240)
        view = camera.view
        view.lookat, view.distance, view.azimuth, view.elevation = (0.05, 0.7, 0.1), 1.25, 125, -35
        return camera
