"""Calls of `train`, with their logs, checkpoints, evaluations and stream: the device's idle share.

A trace slows the host. So one gives only the busy time of an update, and the run's own time is
taken after it. In those periods, the schedule takes turns with a variant of itself.
"""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.frame_table import FRAMES_AT_ONCE
from tools.gpu.logs import camera_task, image_tasks, state_tasks, write_resnet
from tools.gpu.speed import Patch, against_default, scheduled
from tools.gpu.traces import start_trace, stop_trace
from tools.gpu.workers import Report, Request

WARM_PERIODS = 2  # They compile, and hold the trace.


def _run_in_turns(
    request: Request, tasks: Sequence[cds.Task], config: ConfigDict, name: str, variant: Patch
) -> Report:
    period, window = config.eval.every or config.log.every, config.log.every
    update(config, {"steps": period * (WARM_PERIODS + 2 * request.rounds), "devices.count": 1})
    folder, times, report = request.scratch / name, [], {}
    with contextlib.ExitStack() as patched:

        def on_metrics(step: int, metrics: dict[str, float]) -> None:
            if "steps_per_second" not in metrics:
                return
            if step == window:
                start_trace(folder / "trace")
            elif step == 2 * window:
                report.update(stop_trace(folder / "trace", window))
            if step % period == 0 and step >= WARM_PERIODS * period:
                times.append(time.perf_counter())
                patched.close()
                if len(times) % 2 == 0:
                    patched.enter_context(variant())

        cds.train(tasks, config, folder / "run", on_metrics=on_metrics)
    default, changed = (period / np.diff(times)).reshape(-1, 2).T
    report["updates_per_second"] = float(np.median(default))
    if "busy_seconds_per_update" in report:
        report["idle_share"] = 1 - report["busy_seconds_per_update"] * report["updates_per_second"]
    return report | {name: against_default(changed, default)}


def states(request: Request) -> Report:
    """The defaults, on one task that is evaluated in Gymnasium's Pendulum."""
    tiny = {"log.every": 25, "eval.every": 50, "eval.episodes": 1}
    config = update(cds.default_config(), request.settings({}, tiny))
    tasks, variant = state_tasks(1, "Pendulum-v1"), scheduled(overlaps_evaluation=False)
    return _run_in_turns(request, tasks, config, "evaluation_stalls_training", variant)


def images(request: Request) -> Report:
    """The paper's network at 472 x 472, from shards. One card holds an eighth of its batch."""
    preset, count = ("smoke", 2) if request.rehearse else ("paper", 10)
    settings = {"batch_size": 16, "eval.every": 0, "log.every": 20, "checkpoint.every": 0}
    config = cds.load_config(f"pickplace:{preset}")
    update(config, request.settings(settings, {"log.every": 2}))
    size = config.pickplace.image_size
    tasks, variant = (
        image_tasks(count, size, request.scratch / "shards"),
        scheduled(steps_in_flight=1),
    )
    report = _run_in_turns(request, tasks, config, "one_step_in_flight", variant)
    return {"image_size": size, "rows": count * config.batch_size, **report}


def _calls_per_second(call: Callable[[Any], Any], argument: Any, count: int) -> float:
    np.asarray(call(argument))  # It compiles.
    started = time.perf_counter()
    for _ in range(count):
        np.asarray(call(argument))
    return count / (time.perf_counter() - started)


def cameras(request: Request) -> Report:
    """The defaults on two cameras of 480 x 480, with each encoder, from the frames to a chunk."""
    log = (task := camera_task(*((2, 16) if request.rehearse else (10, 480)))).data
    assert isinstance(log, cds.Dataset)
    weights, frames = (
        request.scratch / "resnet.safetensors",
        log.cameras["a"][range(FRAMES_AT_ONCE)],
    )
    settings = {"encoder.path": write_resnet(weights), "data.held_out": 0.0, "eval.estimate": False}
    settings |= {"eval.every": 0, "checkpoint.every": 0, "log.every": 50}
    tiny, report = {"log.every": 2, "encoder.features": 4}, {}
    seen = {key: camera[0] for key, camera in log.cameras.items()} | {"joints": np.zeros(6)}
    with mock.patch.dict(os.environ, CDS_JAX_LOCAL_CACHE=str(request.scratch / "cache")):
        for kind in ("frozen", "small"):
            config = update(cds.default_config(), request.settings(settings, tiny))
            config.encoder.kind = kind
            own = report[kind] = _run_in_turns(
                request, [task], config, kind, contextlib.nullcontext
            )
            del own[kind]  # There is no variant to compare.
            policy, count = cds.load_policy(request.scratch / kind / "run"), 10 * request.rounds
            assert policy.record.encoder is not None
            own["chunks_per_second"] = _calls_per_second(policy.controller().draw, seen, count)
            batches = _calls_per_second(policy.record.encoder.encode, frames, count)
            own["encoded_frames_per_second"] = FRAMES_AT_ONCE * batches
    return report
