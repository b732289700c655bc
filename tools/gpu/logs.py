"""Made-up logs for the measurements whose results do not depend on what the data means."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cds_jax as cds

EPISODE_STEPS = 25


def state_tasks(
    count: int, env: str | None = None, amounts: int = 1, choices: int = 0
) -> list[cds.Task]:
    """Noisy walks, by default with the sizes of Gymnasium's Pendulum. Each task likes a place.

    An action has so many continuous columns, and then so many with five levels.
    """

    def task(index: int) -> cds.Task:
        random = np.random.default_rng(index)
        actions = random.uniform(-2, 2, (100, EPISODE_STEPS + 1, amounts + choices))
        actions[..., amounts:] = actions[..., amounts:].round()
        moves = 0.1 * actions.sum(axis=-1, keepdims=True)
        path = np.cumsum(moves + random.normal(0, 0.05, (*actions.shape[:2], 3)), axis=1)
        rows = np.arange(1, 100 * EPISODE_STEPS + 1)
        log = {
            "observations": path[:, :-1].reshape(-1, 3),
            "actions": actions[:, 1:].reshape(len(rows), -1),
            "next_observations": path[:, 1:].reshape(-1, 3),
            "terminals": rows < 0,
            "timeouts": rows % EPISODE_STEPS == 0,
        }
        return cds.Task(str(index), log, lambda _, __, after: -abs(after[:, 0] - index), env=env)

    return [task(index) for index in range(count)]


def _frames(random: np.random.Generator, size: int) -> np.ndarray:
    """Coloured squares that drift over a shaded ground."""
    shade = np.add.outer(np.arange(size), np.arange(size)) * 100 // size
    frames = np.tile(shade.astype(np.uint8)[..., None], (EPISODE_STEPS + 1, 1, 1, 3))
    for colour in random.integers(256, size=(8, 3)):
        start, end = random.integers(size, size=(2, 2))
        places = np.linspace(start, end, len(frames)).astype(int)
        for frame, (top, left) in zip(frames, places, strict=True):
            frame[top : top + size // 6, left : left + size // 6] = colour
    return frames


def image_tasks(count: int, size: int, folder: Path) -> list[cds.Task]:
    """Shards on disk, with the action's size of the pick-and-place domain."""
    names = [str(index) for index in range(count)]

    def episodes(seed: int) -> Iterator[cds.ImageEpisode]:
        random = np.random.default_rng(seed)
        for won in (False, True):
            actions = random.uniform(-1, 1, (EPISODE_STEPS, 6))
            actions[:, 4:] = np.sign(actions[:, 4:])
            yield cds.ImageEpisode(_frames(random, size), actions, dict.fromkeys(names, won))

    return [cds.Task(x, cds.write_images(folder / x, episodes(int(x)))) for x in names]
