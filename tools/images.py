"""What image data costs: memory as it grows, waiting for it, and the paper's step."""

import os
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cds_jax.config.loading import load_config
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.stream import BalancedSampler
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.errors import CdsError
from cds_jax.search.launches import Launch
from cds_jax.storage.metrics import read_metrics
from cds_jax.training.blocks import compile_streamed
from cds_jax.training.step import Trainer


def _datasets(name: str, flags: list[str]) -> dict[str, ImageDataset]:
    found = {task.name: resolve(task.data) for task in load_domain(load_config(name, flags))[0]}
    return {task: data for task, data in found.items() if isinstance(data, ImageDataset)}


def _streamed_run(episodes: int) -> dict[str, float]:
    settings = {"pickplace.episodes": episodes, "steps": 1_000, "eval.episodes": 0}
    settings["devices.compilation_cache"] = False  # Compiling has a peak of its own.
    flags = [f"--config.{field}={value}" for field, value in settings.items()]
    datasets = _datasets("pickplace", flags).values()
    with tempfile.TemporaryDirectory() as folder:
        launch = Launch(
            ("train", "--config=pickplace", f"--workdir={folder}", *flags), Path(folder, "log")
        )
        process = launch.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise CdsError(f"Training failed: {launch.last_words()}")
        logged = [row for row in read_metrics(Path(folder)) if "steps_per_second" in row][1:]
    return {
        "raw_gb": sum((len(d) + d.num_episodes) * np.prod(d.sizes[2]) for d in datasets) / 1e9,
        "peak_gb": usage.ru_maxrss * (1 if os.uname().sysname == "Darwin" else 1024) / 1e9,
        "share_waiting": float(np.mean([row["share_waiting_for_data"] for row in logged])),
        "updates_per_second": float(np.mean([row["steps_per_second"] for row in logged])),
    }


def stream(_: object) -> dict[str, Any]:
    """The default pick-and-place run, on a tenth of its data and on all of it."""
    return {"cases": {f"{10 * n:,} episodes": _streamed_run(n) for n in (100, 1_000)}}


def paper_step(_: object) -> dict[str, Any]:
    """Updates of the `:paper` network on its own renders, with 2 rows for each of the ten tasks."""
    settings = {"pickplace.collector": "scripted", "pickplace.episodes": 4, "batch_size": 2}
    settings["network.dtype"] = "float32"
    flags = [f"--config.{field}={value}" for field, value in settings.items()]
    config, datasets = load_config("pickplace:paper", flags), _datasets("pickplace:paper", flags)
    catalog = Catalog.create(list(datasets), list(datasets.values()))
    trainer = Trainer.create(config, catalog, [None] * 10).for_stream()
    sampler = BalancedSampler(catalog, 0.5)
    chosen = sampler.sample_rows(np.random.default_rng(0), np.array([False, True]))
    catalog.gather(chosen, config.discount, 1)  # Opens the files.
    started = time.process_time()
    batch = catalog.gather(chosen, config.discount, 1)
    reading, rows = time.process_time() - started, batch.rewards.size

    state = trainer.first_state(0)
    step: Any = compile_streamed(trainer).lower(state, batch).compile()
    started, losses = time.perf_counter(), []
    for _ in range(3):
        state, metrics = step(state, batch)
        losses.append(float(metrics["loss/critic"]))
    frames = int(np.sum(catalog.episodes.length + 1))
    figures = {
        "scratch_mb_per_row": step.memory_analysis().temp_size_in_bytes / rows / 1e6,
        "million_parameters": sum(x.size for x in jax.tree.leaves(state.learner.target_critics))
        / 1e6,
        "stored_kb_per_frame": sum(s.path.stat().st_size for s in catalog.shards) / frames / 1e3,
        "frames_read_per_core_second": 2 * rows / reading,
        "seconds_per_update": (time.perf_counter() - started) / len(losses),
        "first_loss": losses[0],
        "third_loss": losses[-1],
    }
    return {"cases": {"20 rows": figures}}
