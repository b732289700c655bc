"""OGBench's environments, made to follow the seed that `reset` is given."""

import collections
import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
import mujoco
import numpy as np

from cds_jax.domains.ogbench.catalog import Entry
from cds_jax.domains.rendering import Camera, RenderedEnv
from cds_jax.errors import import_extra

# An arm takes seconds to build, so one that is closed waits here for the next task.
_idle: dict[str, list[Any]] = collections.defaultdict(list)


def _quietly() -> warnings.catch_warnings:
    """OGBench warns of a missing display, and of its own action space on every reset."""
    return warnings.catch_warnings(action="ignore")


def make(name: str, **options: Any) -> Any:
    with _quietly():
        import_extra("ogbench", "ogbench", "The OGBench domain")
        return gymnasium.make(name, disable_env_checker=True, **options)


@contextlib.contextmanager
def drawing_from(random: np.random.RandomState) -> Iterator[None]:
    """OGBench draws from NumPy's global state. This lends it another, and leaves that one be."""
    outer = np.random.get_state()
    np.random.set_state(random.get_state())
    try:
        yield
    finally:
        random.set_state(np.random.get_state())
        np.random.set_state(outer)


class OgbenchEnv(RenderedEnv):
    """One goal, counted from 1. Its reward and its `success` judge the state before the action."""

    def __init__(self, entry: Entry, task: int, render_mode: str | None = None) -> None:
        name = entry.task_id(1)
        self._spares, self.render_mode = _idle[name], render_mode
        self.inner: Any = self._spares.pop() if self._spares else make(name)
        self.inner.unwrapped._reward_task_id = task  # All that tells its five names apart.
        with _quietly():
            self.observation_space = self.inner.observation_space
            self.action_space = self.inner.action_space
        # An arm's steps are too slow to gain from batching the policy's.
        self.metadata = {"render_modes": ["rgb_array"], "render_fps": 20}
        self.metadata |= {} if entry.is_maze else {"copies": 1}
        self._random, self._has_chance = np.random.RandomState(), "teleport" in name

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        own_seed = int(self.np_random.integers(2**32))
        self._random.seed(own_seed)
        with drawing_from(self._random), _quietly():
            return self.inner.reset(seed=own_seed)[0], {}

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict]:
        with drawing_from(self._random) if self._has_chance else contextlib.nullcontext():
            observation, reward, terminated, truncated, info = self.inner.step(action)
        return observation, float(reward), terminated, truncated, {"success": info["success"]}

    def make_camera(self) -> Camera:
        env = self.inner.unwrapped
        self.model, self.data = env.model, env.data
        camera = Camera(self.model, 256, 256)
        if hasattr(env, "custom_camera"):  # A maze's, from above.
            camera.view = env.custom_camera
        else:
            camera.view.type = mujoco.mjtCamera.mjCAMERA_FIXED
            camera.view.fixedcamid = self.model.camera("front").id
        return camera

    def close(self) -> None:
        super().close()
        if self.inner is not None:
            self._spares.append(self.inner)
            self.inner = None
