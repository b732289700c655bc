"""Runs the launchers as a user would."""

import contextlib
import os
import pathlib
import socket
import subprocess
import sys
import time

import numpy as np

from cds_jax.storage.checkpoints import read_checkpoint, saved_steps

ROOT = pathlib.Path(__file__).parent.parent
LINE = f"--config={ROOT / 'tests' / 'problems.py'}"
TIMEOUT = 10


def started(launcher, *flags, devices=1):
    return python("-m", f"experiments.{launcher}", *flags, devices=devices)


@contextlib.contextmanager
def python(*arguments, devices=1):
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=env, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def two_hosts(*flags):
    common = {"coordinator": free_address(), "processes": 2, "timeout": TIMEOUT}
    flags = [*flags, *(f"--config.devices.{name}={value}" for name, value in common.items())]
    with (
        started("train", *flags, "--config.devices.process_id=0") as first,
        started("train", *flags, "--config.devices.process_id=1") as second,
    ):
        yield first, second


def finish(process, status=0):
    out, err = process.communicate(timeout=240)
    assert process.returncode == status, err
    assert "Traceback" not in err, err
    return out, err


def launch(launcher, *flags, status=0, devices=1):
    with started(launcher, *flags, devices=devices) as process:
        return finish(process, status)


def wait_for_checkpoint(workdir, *processes, after=0):
    deadline = time.monotonic() + 240
    while max(saved_steps(workdir), default=0) <= after:
        for process in processes:
            assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01 if isinstance(workdir, pathlib.Path) else 0.3)


def assert_same_state(first, second, step, tolerance=0.0):
    ours, theirs = read_checkpoint(first, step), read_checkpoint(second, step)
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], tolerance, tolerance, err_msg=name)
