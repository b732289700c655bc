"""The Gymnasium environment in which AntMaze policies are scored."""

from typing import Any

import numpy as np

from cds_jax.domains.antmaze.ant import AntEnv
from cds_jax.domains.antmaze.maze import CELL_WIDTH, GOAL_RADIUS, MAZES, centre
from cds_jax.domains.rendering import Camera
from cds_jax.errors import choose


def at_goal(states: np.ndarray, goal: np.ndarray) -> np.ndarray:
    return np.hypot(states[..., 0] - goal[0], states[..., 1] - goal[1]) <= GOAL_RADIUS


class AntMazeEnv(AntEnv):
    """From the maze's start to one of its goals, where the episode ends with reward 1.

    The observation is qpos (15), then qvel (14). A fall does not end the episode.
    """

    def __init__(
        self,
        maze: str = "medium",
        goal: int = 0,
        episode_steps: int = 1_000,
        render_mode: str | None = None,
    ) -> None:
        self.maze = choose(MAZES, maze, "maze")
        super().__init__(self.maze)
        self.goal = centre(self.maze.goals[goal])
        self.episode_steps = episode_steps
        self.render_mode = render_mode
        self.marker = np.append(self.goal, 0.0), GOAL_RADIUS

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        state = self.move(action)
        arrived = bool(at_goal(state, self.goal))
        timeout = self.steps >= self.episode_steps
        return state, float(arrived), arrived, timeout, {"success": arrived}

    def make_camera(self) -> Camera:
        """The whole maze from above."""
        rows, columns = len(self.maze.rows), len(self.maze.rows[0])
        camera = Camera(self.model, 48 * columns, 48 * rows)
        view = camera.view
        view.lookat[:2] = (centre((0, 0)) + centre((rows - 1, columns - 1))) / 2
        view.distance, view.azimuth, view.elevation = 1.15 * CELL_WIDTH * rows, 90, -90
        return camera
