"""Writes Push-T as video with LeRobot's own writer, and saves what its reader gives back.

python results/lerobot_worker.py PUSHT_IMAGES_ZARR FOLDER

Run it in an environment with zarr and LeRobot: 0.3.3 writes v2.1, and 0.4.4 writes v3.0. The
frames go to FOLDER.npy, with which `results.cameras` compares its own.
"""

import inspect
import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from lerobot.datasets.lerobot_dataset import LeRobotDataset

CAMERA, NAME, TASK = "observation.image", "local/pusht", "Push the block onto the target."
FEATURES = {
    CAMERA: {"dtype": "video", "shape": (96, 96, 3), "names": ["height", "width", "channel"]},
    "observation.state": {"dtype": "float32", "shape": (5,), "names": None},
    "action": {"dtype": "float32", "shape": (2,), "names": None},
}


def write(store: Any, episodes: list[slice], folder: str) -> None:
    writer = LeRobotDataset.create(NAME, 10, FEATURES, root=folder)
    is_v2 = "task" in inspect.signature(writer.add_frame).parameters
    for rows in episodes:
        images, states, actions = (store[f"data/{x}"][rows] for x in ("img", "state", "action"))
        for values in zip(images.astype(np.uint8), states, actions, strict=True):
            frame = dict(zip(FEATURES, values, strict=True))
            writer.add_frame(*((frame, TASK) if is_v2 else (frame | {"task": TASK},)))
        writer.save_episode()
    if not is_v2:
        writer.finalize()


def read(episodes: list[slice], folder: str) -> np.ndarray:
    """As its `__getitem__` does, but an episode at a time."""
    reader, frames = LeRobotDataset(NAME, root=folder, video_backend="pyav"), []
    times = np.array(reader.hf_dataset.data["timestamp"])
    for index, rows in enumerate(episodes):
        video = reader._query_videos({CAMERA: times[rows].tolist()}, index)[CAMERA]
        frames.append((255 * video).round().byte().permute(0, 2, 3, 1).numpy())
    return np.concatenate(frames)


def main(path: str, folder: str) -> None:
    store: Any = zarr.open_group(path, mode="r")
    episodes = [slice(*x) for x in itertools.pairwise([0, *store["meta/episode_ends"][:]])]
    if not Path(folder).exists():
        write(store, episodes, folder)
    np.save(f"{folder}.npy", read(episodes, folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
