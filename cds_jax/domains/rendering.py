"""Pictures of MuJoCo scenes. Nothing touches OpenGL until the first one is asked for."""

import atexit
import functools
import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium
import mujoco
import numpy as np

from cds_jax.errors import CdsError


def _open_context(width: int, height: int) -> Any:
    headless = sys.platform == "linux" and not os.environ.get("DISPLAY")
    backend = os.environ.get("MUJOCO_GL") or ("egl" if headless else None)
    try:
        module = importlib.import_module(f"mujoco.{backend}") if backend else mujoco
        context = module.GLContext(width, height)
        context.make_current()
    except Exception as error:  # Each backend fails in its own way.
        raise CdsError(
            f"Rendering needs OpenGL, and the {backend or 'default'} backend failed ({error}). "
            "On Debian or Ubuntu: apt-get install libegl1 libgl1-mesa-dri. "
            "MUJOCO_GL chooses among egl, osmesa and glfw."
        ) from error
    return context


class Camera:
    """Renders one model off screen, without shadows or reflections, which are slow on a CPU."""

    def __init__(
        self, model: mujoco.MjModel, width: int, height: int, follow: int | None = None
    ) -> None:
        """`follow` is a body to keep in the middle. MuJoCo's tracking depends on earlier frames."""
        self._follow = follow
        self.view = mujoco.MjvCamera()
        self._model = model
        self.gl = _open_context(width, height)
        self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100)
        mujoco.mjr_resizeOffscreen(width, height, self._context)
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self._context)
        self._viewport = mujoco.MjrRect(0, 0, width, height)
        self.options = mujoco.MjvOption()
        self._scene = mujoco.MjvScene(model, maxgeom=1_000)
        self._scene.flags[mujoco.mjtRndFlag.mjRND_SHADOW] = False
        self._scene.flags[mujoco.mjtRndFlag.mjRND_REFLECTION] = False

    def render(
        self, data: mujoco.MjData, marker: tuple[np.ndarray, float] | None = None
    ) -> np.ndarray:
        """The scene as uint8 [height, width, 3], with a green ball at any (position, radius)."""
        self.gl.make_current()
        if self._follow is not None:
            self.view.lookat = data.subtree_com[self._follow]
        everything = mujoco.mjtCatBit.mjCAT_ALL
        mujoco.mjv_updateScene(
            self._model, data, self.options, None, self.view, everything, self._scene
        )
        if marker is not None:
            ball, green = self._scene.geoms[self._scene.ngeom], np.array([0.1, 0.7, 0.2, 1], "f4")
            sphere, size = mujoco.mjtGeom.mjGEOM_SPHERE, np.full(3, marker[1])
            mujoco.mjv_initGeom(ball, sphere, size, marker[0], np.eye(3).ravel(), green)
            self._scene.ngeom += 1
        mujoco.mjr_render(self._viewport, self._scene, self._context)
        image = np.empty((self._viewport.height, self._viewport.width, 3), np.uint8)
        mujoco.mjr_readPixels(image, None, self._viewport, self._context)
        return image[::-1].copy()

    def close(self) -> None:
        # Freed while another context is current, these buffers would take that one's with them.
        self.gl.make_current()
        self._context.free()
        self.gl.free()


# An OpenGL context belongs to one thread, and environments are stepped by many.
_RENDER_THREAD = ThreadPoolExecutor(1, "render")


@functools.cache
def _shared_camera(model: mujoco.MjModel, size: int) -> Camera:
    camera = Camera(model, size, size)
    camera.view.type = mujoco.mjtCamera.mjCAMERA_FIXED
    atexit.register(camera.gl.free)  # Before MuJoCo's own handler shuts the display.
    return camera


def render_camera(
    model: mujoco.MjModel, data: mujoco.MjData, name: str, size: int, hidden_groups: tuple[int, ...]
) -> np.ndarray:
    """A square picture through one of the model's cameras. Any thread may ask.

    Environments that share a model share one context, which is slow to make.
    """

    def take() -> np.ndarray:
        camera = _shared_camera(model, size)
        camera.view.fixedcamid = model.camera(name).id
        camera.options.geomgroup = [group not in hidden_groups for group in range(6)]
        return camera.render(data)

    return _RENDER_THREAD.submit(take).result()


class RenderedEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A MuJoCo environment that makes its camera when it first renders."""

    metadata = {"render_modes": ["rgb_array"], "thread_safe": True}  # noqa: RUF012
    model: mujoco.MjModel
    data: mujoco.MjData
    marker: tuple[np.ndarray, float] | None = None
    _camera: Camera | None = None

    def make_camera(self) -> Camera:
        return Camera(self.model, 320, 240)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        self._camera = self._camera or self.make_camera()
        return self._camera.render(self.data, self.marker)

    def close(self) -> None:
        if self._camera is not None:
            self._camera.close()
            self._camera = None
