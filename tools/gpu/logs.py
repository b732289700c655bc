"""Made-up logs for the measurements whose results do not depend on what the data means."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors.numpy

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


def camera_task(episodes: int, size: int) -> cds.Task:
    """Two cameras beside the state of an arm with six joints."""
    random, rows = np.random.default_rng(0), episodes * (EPISODE_STEPS + 1)
    seen = {x: np.concatenate([_frames(random, size) for _ in range(episodes)]) for x in "ab"}
    log = {
        "observations": {**seen, "joints": np.cumsum(random.normal(size=(rows, 6)), axis=0)},
        "actions": random.uniform(-1, 1, (rows, 6)),
        "rewards": random.uniform(size=rows),
        "episode": np.arange(rows) // (EPISODE_STEPS + 1),
    }
    return cds.Task("0", cds.load_dataset(log, cameras=True))


def write_resnet(path: Path) -> str:
    """The first two stages of a ResNet-18, with random weights under timm's names."""
    random, weights = np.random.default_rng(0), {}
    layers = {"conv1": ("bn1", (64, 3, 7, 7))}
    for block, width in {"1.0": 64, "1.1": 64, "2.0": 128, "2.1": 128}.items():
        for i, inputs in enumerate([64 if block == "2.0" else width, width], 1):
            layers[f"layer{block}.conv{i}"] = f"layer{block}.bn{i}", (width, inputs, 3, 3)
    layers["layer2.0.downsample.0"] = "layer2.0.downsample.1", (128, 64, 1, 1)
    for name, (norm, shape) in layers.items():
        weights[f"{name}.weight"] = random.normal(0, np.prod(shape[1:]) ** -0.5, shape)
        for part, mean in {"weight": 1, "bias": 0, "running_mean": 0, "running_var": 1}.items():
            weights[f"{norm}.{part}"] = mean + random.uniform(-0.3, 0.3, shape[0])
    safetensors.numpy.save_file({name: x.astype(np.float32) for name, x in weights.items()}, path)
    return str(path)
