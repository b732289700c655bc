"""Gymnasium's MuJoCo bodies, paid for one of the three tasks."""

from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.envs.mujoco import MujocoEnv

from cds_jax.domains.locomotion.bodies import Body, with_readings
from cds_jax.domains.rendering import Camera, RenderedEnv


class LocomotionEnv(RenderedEnv):
    def __init__(
        self, body: Body, task: str, episode_steps: int = 1_000, render_mode: str | None = None
    ) -> None:
        self.body, self.task, self.episode_steps = body, task, episode_steps
        self.simulator = cast(MujocoEnv, gymnasium.make(body.env_id).unwrapped)
        self.model, self.data = self.simulator.model, self.simulator.data
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (body.size + 2,))
        self.action_space = self.simulator.action_space
        self.metadata = {**self.metadata, "render_fps": round(1 / body.seconds_per_step)}
        self.render_mode = render_mode
        self._steps = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.simulator.np_random, self._steps = self.np_random, 0
        return with_readings(self.body, self.simulator.reset()[0], 0.0), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        before = self.data.qpos[0]
        raw, _, fallen, _, _ = self.simulator.step(action)
        speed = (self.data.qpos[0] - before) / self.body.seconds_per_step
        outcome = with_readings(self.body, raw, speed)
        reward = self.body.reward(self.task, outcome[None], np.asarray(action)[None], outcome[None])
        self._steps += 1
        return outcome, float(reward[0]), bool(fallen), self._steps >= self.episode_steps, {}

    def make_camera(self) -> Camera:
        camera = Camera(self.model, 320, 240, follow=1)
        camera.view.distance, camera.view.elevation = 4.0, -15
        return camera
