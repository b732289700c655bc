"""A pixel problem whose answer is known. This is also a config file, for the launchers.

A red and a blue dot lie in a picture. A task succeeds if the first action lands on its dot's column
and the second, a switch, is on.
"""

import dataclasses
import pathlib
import time
import types

import gymnasium
import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.images.catalog import View
from cds_jax.data.sampler import Batch
from tests.problems import TINY, make_config

SIZE, TOLERANCE = 12, 0.25
CHANNELS = {"red": 0, "blue": 2}


class Dots(gymnasium.Env):
    def __init__(self, task="red"):
        self.task = task
        self.observation_space = gymnasium.spaces.Box(0, 255, (SIZE, SIZE, 3), np.uint8)
        self.action_space = gymnasium.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.image, self.columns = np.zeros((SIZE, SIZE, 3), np.uint8), {}
        for name, channel in CHANNELS.items():
            row, column = self.np_random.integers(1, SIZE - 1, 2)
            self.image[row, column, channel] = 255
            self.columns[name] = 2 * (column + 0.5) / SIZE - 1
        return self.image, {}

    def step(self, action):
        hits = {
            n: abs(action[0] - x) < TOLERANCE and action[1] > 0 for n, x in self.columns.items()
        }
        info = {"success": hits[self.task], "successes": hits}
        return self.image, float(hits[self.task]), True, False, info


def random_tries(seed, episodes):
    env, random = Dots(), np.random.default_rng(seed)
    env.reset(seed=seed)
    for _ in range(episodes):
        image = env.reset()[0]
        action = np.array([random.uniform(-1, 1), random.choice([-1, 1])])
        yield cds.ImageEpisode(
            np.stack([image] * 2), action[None], env.step(action)[4]["successes"]
        )


def write_dots(folder, episodes=80):
    for seed, name in enumerate(CHANNELS):
        tries = random_tries(seed, episodes)
        cds.write_images(folder / name, tries, episodes_per_shard=episodes // 4)
    return folder


def dot_tasks(folder, env=Dots):
    return [
        cds.Task(name, folder / name, env=env and (lambda name=name: env(name)), skill="point")
        for name in CHANNELS
    ]


TINY_PIXELS = {
    **TINY,
    "learner": "qtopt",
    "batch_size": 8,
    "qtopt.channels": 4,
    "qtopt.binary_actions": (1,),
    "qtopt.lag": 4,
    "qtopt.samples": 8,
    "qtopt.elites": 2,
    "qtopt.unseen_rounds": 1,
    "qtopt.acting_samples": 16,
    "qtopt.acting_rounds": 2,
}


def tiny_pixels(**changes):
    return make_config(TINY_PIXELS, **changes)


def get_config():
    return update(tiny_pixels(), {"dots.path": "", "dots.delay": 0}, add=True)


def get_tasks(config):
    """The second process takes `dots.delay` seconds longer to load its data."""
    red, blue = dot_tasks(pathlib.Path(config.dots.path))

    def load_slowly():
        time.sleep(config.dots.delay if config.devices.process_id == 1 else 0)
        return cds.load_images(blue.data)

    return [red, dataclasses.replace(blue, data=load_slowly)]


def random_batch(rows, tasks=3, image_shape=(SIZE, SIZE, 3), action_size=2):
    """A stand-in for a catalog, with what `Trainer.create` reads, and a batch of its shapes."""
    random, shape = np.random.default_rng(0), (tasks, rows)

    def view():
        images = random.integers(256, size=shape + image_shape, dtype=np.uint8)
        return View(images, random.normal(size=(*shape, 2)).astype("f4"))

    others = (np.arange(tasks)[:, None] + random.integers(1, tasks, shape)) % tasks
    batch = Batch(
        view(),
        random.uniform(-1, 1, (*shape, action_size)).astype("f4"),
        random.integers(2, size=shape).astype("f4"),
        view(),
        np.full(shape, 0.9, "f4"),
        np.where(np.arange(rows) < rows // 2, np.arange(tasks)[:, None], others).astype("i4"),
    )
    return types.SimpleNamespace(sizes=(2, action_size, image_shape), has_rows_to_share=True), batch
