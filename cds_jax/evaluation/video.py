"""One episode of each task, side by side in an MP4 file."""

import math
import os
from collections.abc import Sequence

import gymnasium
import numpy as np

from cds_jax.data.task import Task
from cds_jax.errors import CdsError, import_extra
from cds_jax.evaluation.policy import Policy
from cds_jax.evaluation.rollouts import episode_seeds, roll_out
from cds_jax.storage.paths import AnyPath, writing

MOST_FRAMES = 300  # For each task. Longer episodes are sped up.
CAPTION_HEIGHT = 20


class _Film:
    """Keeps every n-th frame, doubling n whenever there are too many."""

    def __init__(self, name: str) -> None:
        self.name, self.rate = name, 30.0
        self.frames: list[np.ndarray] = []
        self.steps, self.stride = 0, 1

    def __call__(self, envs: Sequence[gymnasium.Env]) -> None:
        if self.steps % self.stride == 0:
            frame = envs[0].render() if envs[0].render_mode == "rgb_array" else None
            if frame is None:
                raise CdsError(
                    f"The environment of task {self.name!r} gives no pictures. Its function has "
                    "to take render_mode='rgb_array'."
                )
            self.frames.append(np.array(frame))
            self.rate = envs[0].metadata.get("render_fps", self.rate)
        if len(self.frames) > MOST_FRAMES:
            self.frames, self.stride = self.frames[::2], 2 * self.stride
        self.steps += 1

    def at(self, step: int) -> np.ndarray:
        return self.frames[min(step // self.stride, len(self.frames) - 1)]


def write_video(policy: Policy, tasks: Sequence[Task], path: AnyPath) -> None:
    """Films the first episode that evaluation plays of each task with an environment."""
    imageio = import_extra("imageio.v2", "video", "Writing a video")
    import_extra("imageio_ffmpeg", "video", "Writing a video")
    from PIL import Image, ImageDraw

    # Shielding ffmpeg from Ctrl-C takes a fork, which is unsafe once JAX has started.
    os.environ.setdefault("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")

    films = []
    for task in tasks:
        if task.env is not None:
            films.append(_Film(task.name))
            seeds = episode_seeds(policy.record.config.seed, task.name, 1)
            roll_out(policy, task, seeds, films[-1], render=True)

    height, width = np.max([film.frames[0].shape[:2] for film in films], axis=0).tolist()
    height += CAPTION_HEIGHT
    rows = math.ceil(len(films) / 5)
    columns = math.ceil(len(films) / rows)
    size = tuple(-(-pixels // 16) * 16 for pixels in (columns * width, rows * height))
    stride = max(film.stride for film in films)
    with writing(path) as scratch, imageio.get_writer(scratch, fps=films[0].rate) as writer:
        for step in range(0, max(film.steps for film in films) + stride, stride):
            canvas = Image.new("RGB", (size[0], size[1]))
            for index, film in enumerate(films):
                x, y = index % columns * width, index // columns * height
                canvas.paste(Image.fromarray(film.at(step)), (x, y + CAPTION_HEIGHT))
                caption = f"{film.name}  step {min(step + 1, film.steps)}"
                ImageDraw.Draw(canvas).text((x + 4, y + 3), caption, font_size=13)
            writer.append_data(np.asarray(canvas))
