"""Calls of `train`, with their logs, checkpoints, evaluations and stream: the device's idle share.

A run is divided into periods, which end with an evaluation or else with a line of the log.
"""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.frame_table import FRAMES_AT_ONCE
from cds_jax.training.loop import Block, Loop
from tools.gpu.logs import camera_task, image_tasks, state_tasks, write_resnet
from tools.gpu.traces import watching_the_driver
from tools.gpu.workers import Report, Request, Workers, alone

WARM_PERIODS = 3  # They compile, and in the last the stream uses up what it has read ahead.
CAMERA_PERIODS = {"frozen": 3_000, "small": 200}  # In updates, for each kind of encoder.


def _timed_run(
    request: Request, name: str, tasks: Sequence[cds.Task], config: ConfigDict, rounds: int
) -> Report:
    """Watches the driver for so many periods."""
    period, last = config.eval.every or config.log.every, WARM_PERIODS + rounds
    update(config, {"steps": period * last, "devices.count": 1})
    report: Report = {}
    times, run_block = list[float](), Loop._run_block
    with contextlib.ExitStack() as turn:

        def watched_block(loop: Loop, step: int) -> Block:
            """On the thread that trains, which may be ahead of the logs."""
            block = run_block(loop, step)
            if (step + block.steps) % period:
                return block
            times.append(time.perf_counter())
            if len(times) == WARM_PERIODS - 1:
                turn.enter_context(alone())
            elif len(times) == WARM_PERIODS and not request.rehearse:
                turn.enter_context(watching_the_driver(report))
            elif len(times) == last:
                turn.close()
            return block

        with mock.patch.object(Loop, "_run_block", watched_block):
            cds.train(tasks, config, request.scratch / name)
    rates = period / np.diff(times[WARM_PERIODS - 1 :])
    return report | {"updates_per_second": float(np.median(rates))}


def states(request: Request) -> Report:
    """The defaults, on one task that is evaluated in Gymnasium's Pendulum."""
    tiny = {"log.every": 25, "eval.every": 50, "eval.episodes": 1}
    config = update(cds.default_config(), request.settings({}, tiny))
    return _timed_run(request, "states", state_tasks(1, "Pendulum-v1"), config, 3 * request.rounds)


def images(request: Request) -> Report:
    """The paper's network at 472 x 472, from shards. One card holds an eighth of its batch."""
    preset, count = ("smoke", 2) if request.rehearse else ("paper", 10)
    settings = {"batch_size": 16, "eval.every": 0, "log.every": 15, "checkpoint.every": 0}
    config = cds.load_config(f"pickplace:{preset}")
    update(config, request.settings(settings, {"log.every": 2}))
    size = config.pickplace.image_size
    tasks = image_tasks(count, size, request.scratch / "shards")
    report = _timed_run(request, "images", tasks, config, request.rounds)
    return {"image_size": size, "rows": count * config.batch_size, **report}


def _calls_per_second(call: Callable[[Any], Any], argument: Any, count: int) -> float:
    np.asarray(call(argument))  # It compiles.
    with alone():
        started = time.perf_counter()
        for _ in range(count):
            np.asarray(call(argument))
        return count / (time.perf_counter() - started)


def _camera_run(request: Request, kind: str) -> Report:
    log = (task := camera_task(*((2, 16) if request.rehearse else (10, 480)))).data
    assert isinstance(log, cds.Dataset)
    settings = {"encoder.kind": kind, "data.held_out": 0.0, "eval.estimate": False}
    settings |= {"encoder.path": write_resnet(request.scratch / f"{kind}.safetensors")}
    settings |= {"eval.every": 0, "checkpoint.every": 0, "log.every": CAMERA_PERIODS[kind]}
    tiny = {"log.every": 2, "encoder.features": 4}
    with mock.patch.dict(os.environ, CDS_JAX_LOCAL_CACHE=str(request.scratch / "cache")):
        config = update(cds.default_config(), request.settings(settings, tiny))
        report = _timed_run(request, kind, [task], config, 3 * request.rounds)
        policy, count = cds.load_policy(request.scratch / kind), 10 * request.rounds
        assert policy.record.encoder is not None
        seen = {key: camera[0] for key, camera in log.cameras.items()} | {"joints": np.zeros(6)}
        frames = log.cameras["a"][range(FRAMES_AT_ONCE)]
        batches = _calls_per_second(policy.record.encoder.encode, frames, count)
        chunks = _calls_per_second(policy.controller().draw, seen, count)
    rates = {"chunks_per_second": chunks, "encoded_frames_per_second": FRAMES_AT_ONCE * batches}
    return report | rates


def cameras(request: Request, workers: Workers) -> Report:
    """The defaults on two cameras of 480 x 480, with each encoder, from the frames to a chunk."""
    with ThreadPoolExecutor() as threads:
        runs = threads.map(lambda kind: workers.measure(_camera_run, request, kind), CAMERA_PERIODS)
        return dict(zip(CAMERA_PERIODS, runs, strict=True))
