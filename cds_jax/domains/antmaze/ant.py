"""D4RL's ant in MuJoCo: Gymnasium's model with a longer time step and weaker motors."""

import functools
import importlib.resources
import re
from typing import Any
from xml.etree import ElementTree

import gymnasium
import mujoco
import numpy as np

from cds_jax.domains.antmaze.maze import CELL_WIDTH, WALL_HEIGHT, Maze, centre
from cds_jax.domains.rendering import RenderedEnv

POSITIONS, VELOCITIES, ACTIONS = 15, 14, 8
SUBSTEPS = 5
SECONDS_PER_STEP = 0.1


@functools.cache
def ant_model(maze: Maze | None) -> mujoco.MjModel:
    """The ant in `maze`, or on an open floor. Environments share it and never change it."""
    assets = importlib.resources.files("gymnasium") / "envs" / "mujoco" / "assets"
    root = ElementTree.fromstring((assets / "ant.xml").read_text())
    changes = {
        "option": {"timestep": str(SECONDS_PER_STEP / SUBSTEPS)},
        "default/geom": {"solimp": "0.8 0.8 0.01"},
        "actuator/motor": {"gear": "30"},
        "worldbody/geom": {"size": "80 80 40", "material": "", "rgba": "0.92 0.92 0.9 1"},
        "worldbody/body//geom": {"rgba": "0.85 0.35 0.1 1"},
    }
    for path, attributes in changes.items():
        for element in root.iterfind(path):
            element.attrib.update(attributes)
    # Nothing is textured, and making the textures is most of the time to compile the model.
    root.remove(root.findall("asset")[0])

    world = root.findall("worldbody")[0]
    for row, line in enumerate(maze.rows if maze else ()):
        for wall in re.finditer("#+", line):  # One box for each run of cells: fewer to collide.
            x, y = (centre((row, wall.start())) + centre((row, wall.end() - 1))) / 2
            size = f"{len(wall[0]) * CELL_WIDTH / 2} {CELL_WIDTH / 2} {WALL_HEIGHT / 2}"
            box = {"type": "box", "pos": f"{x} {y} {WALL_HEIGHT / 2}", "size": size}
            ElementTree.SubElement(world, "geom", box, conaffinity="1", rgba="0.35 0.4 0.45 1")
    return mujoco.MjModel.from_xml_string(ElementTree.tostring(root, encoding="unicode"))


class AntEnv(RenderedEnv):
    """The body and its physics. Subclasses say what it is rewarded for."""

    def __init__(self, maze: Maze | None, observation_size: int = POSITIONS + VELOCITIES) -> None:
        self.model = ant_model(maze)
        self.data = mujoco.MjData(self.model)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (observation_size,))
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (ACTIONS,))
        self.metadata = {**self.metadata, "render_fps": round(1 / SECONDS_PER_STEP)}
        self.steps = 0

    def state(self) -> np.ndarray:
        """qpos, then qvel."""
        return np.concatenate([self.data.qpos, self.data.qvel], dtype=np.float32)

    def set_state(self, state: np.ndarray) -> None:
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos, self.data.qvel = state[:POSITIONS], state[POSITIONS:]
        mujoco.mj_forward(self.model, self.data)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Drops the ant at `options["position"]`, or the origin, with D4RL's noise."""
        super().reset(seed=seed)
        positions = self.model.qpos0 + self.np_random.uniform(-0.1, 0.1, POSITIONS)
        positions[:2] += (options or {}).get("position", 0.0)
        positions[3:7] /= np.linalg.norm(positions[3:7])
        self.set_state(np.concatenate([positions, self.np_random.normal(0, 0.1, VELOCITIES)]))
        self.steps = 0
        return self.state(), {}

    def move(self, action: np.ndarray) -> np.ndarray:
        self.data.ctrl = action
        mujoco.mj_step(self.model, self.data, SUBSTEPS)
        self.steps += 1
        return self.state()


def uprightness(states: np.ndarray) -> np.ndarray:
    """The cosine of the torso's tilt: 1 on its feet, -1 on its back."""
    return 1 - 2 * (states[..., 4] ** 2 + states[..., 5] ** 2)
