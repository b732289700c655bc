"""The pick-and-place scene as a Gymnasium environment, seen through a camera."""

import math
from typing import Any

import gymnasium
import numpy as np

from cds_jax.domains.pickplace.scene import HIGHEST_POSE, TASKS, Scene
from cds_jax.domains.rendering import render_camera
from cds_jax.errors import choose

# An action moves the hand along its own x, y and z, and turns it, by up to so much.
REACH = np.array([0.05, 0.05, 0.05, 0.5])
CLOSE, TERMINATE = 4, 5  # The two discrete entries, true above 0.
HIDDEN_GROUPS = {"wrist": (1,), "shoulder": ()}
VIDEO_SIZE = 192


def to_world(move: np.ndarray, azimuth: float) -> np.ndarray:
    """Turns the first two entries of a move from the hand's axes to the table's."""
    cos, sin = math.cos(azimuth), math.sin(azimuth)
    return np.array([cos * move[0] - sin * move[1], sin * move[0] + cos * move[1], *move[2:]])


class PickPlaceEnv(gymnasium.Env[Any, np.ndarray]):
    """An episode ends on the terminate action or at the time limit, and is judged only then.

    The observation is an `image`, and a `state` that holds the gripper's closure and height.
    The last step's info has `successes`, for all ten tasks.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 3, "thread_safe": True}  # noqa: RUF012

    def __init__(
        self,
        task: str,
        image_size: int = 48,
        camera: str = "wrist",
        objects: int = 3,
        episode_steps: int = 25,
        render_mode: str | None = None,
    ) -> None:
        choose(TASKS, task, "pick-and-place task")
        choose(HIDDEN_GROUPS, camera, "camera")
        self.task, self.image_size, self.camera, self.objects = task, image_size, camera, objects
        self.episode_steps, self.render_mode = episode_steps, render_mode
        self.scene, self._steps = Scene(), 0
        self.observation_space = gymnasium.spaces.Dict(
            image=gymnasium.spaces.Box(0, 255, (image_size, image_size, 3), np.uint8),
            state=gymnasium.spaces.Box(0.0, 1.0, (2,)),
        )
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (6,))

    def _picture(self, camera: str, size: int) -> np.ndarray:
        return render_camera(self.scene.model, self.scene.data, camera, size, HIDDEN_GROUPS[camera])

    def _observe(self) -> dict[str, np.ndarray]:
        state = np.clip([self.scene.closure, self.scene.pose[2] / HIGHEST_POSE[2]], 0, 1)
        return {"image": self._picture(self.camera, self.image_size), "state": state.astype("f4")}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        super().reset(seed=seed)
        self.scene.arrange(self.task, self.objects, self.np_random)
        self._steps = 0
        return self._observe(), {}

    def step(
        self, action: np.ndarray
    ) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        pose = self.scene.pose
        move = to_world(REACH * np.clip(action[:4], -1, 1), pose[3])
        self.scene.move(pose + move, closed=bool(action[CLOSE] > 0))
        self._steps += 1
        terminated, out_of_time = bool(action[TERMINATE] > 0), self._steps >= self.episode_steps
        info: dict[str, Any] = {"success": False}
        if terminated or out_of_time:
            successes = {task: self.scene.solves(task) for task in TASKS}
            info = {"success": successes[self.task], "successes": successes}
        terminated |= info["success"]
        return self._observe(), float(info["success"]), terminated, out_of_time, info

    def render(self) -> Any:
        """The scene from over the shoulder, and in a corner the very image that the policy sees."""
        if self.render_mode is None:
            return None
        picture, inset = self._picture("shoulder", VIDEO_SIZE), VIDEO_SIZE // 4
        pixels = np.arange(inset) * self.image_size // inset
        picture[:inset, :inset] = self._observe()["image"][pixels][:, pixels]
        return picture
