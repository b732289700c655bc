"""Orbax checkpoints, numbered by step.

Each is a flat mapping from names to arrays, with a format version and a checksum. It says nothing
of devices, so it restores on any number of them. Orbax always works on disk: a bucket gets a copy
of its files, and they count as a checkpoint only while the commit marker is among them.
"""

import contextlib
import dataclasses
import hashlib
import json
import math
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import orbax.checkpoint as ocp
from ml_collections import ConfigDict

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.errors import CdsError, refuse_newer_format
from cds_jax.storage.buckets import BucketError, BucketPath
from cds_jax.storage.paths import AnyPath, reading_folder, write_text, writing_folder
from cds_jax.storage.trees import named_arrays

FORMAT_VERSION = 1
# Every checkpoint has this file, so those that are copied from disk count as well.
COMMIT_MARKER = "_CHECKPOINT_METADATA"
UNFINISHED = ".orbax-checkpoint-tmp"  # As Orbax names a folder that it is writing.

# Orbax numbers its saves with one counter for the whole process, so seeds take turns.
_orbax = threading.Lock()


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _step_folder(workdir: AnyPath, step: int) -> AnyPath:
    return workdir / "checkpoints" / str(step)


def saved_steps(workdir: AnyPath) -> list[int]:
    """On disk, Orbax renames a folder to its bare number only once it is whole."""
    folder = workdir / "checkpoints"
    if isinstance(folder, BucketPath):
        names = [marker.parent.name for marker in folder.glob(f"*/{COMMIT_MARKER}")]
    else:
        names = [path.name for path in folder.glob("*") if path.is_dir()]
    return sorted(int(name) for name in names if name.isdecimal())


def _damaged(workdir: AnyPath, step: int, cause: object) -> CdsError:
    earlier = [other for other in saved_steps(workdir) if other < step]
    advice = (
        f"Move it away to go on from step {earlier[-1]}." if earlier else "No earlier one is kept."
    )
    reason = str(cause).splitlines()[0][:200]
    return CdsError(f"The checkpoint {_step_folder(workdir, step)} is damaged ({reason}). {advice}")


def _header_path(workdir: AnyPath, step: int) -> AnyPath:
    return _step_folder(workdir, step) / "header" / "metadata"


def _read_header(workdir: AnyPath, step: int) -> dict[str, Any]:
    path = _header_path(workdir, step)
    try:
        header = json.loads(path.read_bytes())
        version, _, _ = header["format_version"], header["checksum"], header["score"]
    except BucketError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(workdir, step, error) from error
    refuse_newer_format(path, version, FORMAT_VERSION)
    return header


def choose_step(workdir: AnyPath, step: int | str | None) -> int:
    """Checks a step's number, or finds the last one (None) or the "best"."""
    steps = saved_steps(workdir)
    if not steps:
        raise CdsError(f"{workdir} has no checkpoint yet. Train first.")
    if step is None:
        return steps[-1]
    if step == "best":
        best = _best({s: _read_header(workdir, s)["score"] for s in steps})
        if best is None:
            raise CdsError(f"No checkpoint in {workdir} was scored in an environment.")
        return best
    if not str(step).isdecimal() or int(step) not in steps:
        raise CdsError(f"{workdir} has no checkpoint of step {step}. It has: {steps}.")
    return int(step)


def _alone() -> ocp.options.MultiprocessingOptions:
    """Keeps Orbax from waiting for the other processes."""
    process = ocp.multihost.process_index()
    return ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})


def read_checkpoint(workdir: AnyPath, step: int) -> dict[str, np.ndarray]:
    """The saved arrays by name. Nothing in the workdir is changed."""
    header = _read_header(workdir, step)
    with reading_folder(_step_folder(workdir, step) / "state") as folder:
        try:
            arrays = ocp.PyTreeCheckpointHandler(multiprocessing_options=_alone()).restore(folder)
        except Exception as error:  # Orbax and TensorStore have no common type for a bad file.
            raise _damaged(workdir, step, error) from error
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if _checksum(arrays) != header["checksum"]:
        raise _damaged(workdir, step, "its checksum differs")
    return arrays


def _best(scores: Mapping[int, float | None]) -> int | None:
    """The step with the highest score, and of equals the latest."""
    ranked = [(score, step) for step, score in scores.items() if score is not None]
    return max(ranked)[1] if ranked else None


def _write_checkpoint(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    header = {"format_version": FORMAT_VERSION, "checksum": _checksum(arrays), "score": None}
    items = ocp.args.Composite(state=ocp.args.PyTreeSave(arrays), header=ocp.args.JsonSave(header))
    with _orbax:
        options = _alone()
        handler = ocp.CompositeCheckpointHandler(
            composite_options=ocp.CompositeOptions(multiprocessing_options=options),
            state=ocp.PyTreeCheckpointHandler(multiprocessing_options=options),
            header=ocp.JsonCheckpointHandler(multiprocessing_options=options),
        )
        with ocp.Checkpointer(handler, multiprocessing_options=options) as checkpointer:
            checkpointer.save(folder, args=items)


def _remove_unfinished(workdir: AnyPath) -> None:
    """Deletes what is left of checkpoints that were being written or deleted."""
    folder = workdir / "checkpoints"
    if isinstance(folder, BucketPath):
        parts = {path: path.relative_to(folder).parts for path in folder.objects()}
        whole = {step for step, *rest in parts.values() if rest == [COMMIT_MARKER]}
        for path, (step, *_) in parts.items():
            if step.isdecimal() and step not in whole:
                path.unlink(missing_ok=True)
    else:
        for unfinished in folder.glob(f"*{UNFINISHED}*"):
            # NFS keeps a file that a reader has open. It goes the next time.
            shutil.rmtree(unfinished, ignore_errors=True)


def _withdraw(folder: AnyPath) -> None:
    """Makes a checkpoint unfinished in one step, so that a kill never leaves half of one."""
    if isinstance(folder, BucketPath):
        (folder / COMMIT_MARKER).unlink(missing_ok=True)
    else:
        with contextlib.suppress(FileNotFoundError):
            folder.rename(folder.with_name(folder.name + UNFINISHED))


def _stored_score(workdir: AnyPath, step: int) -> float | None:
    try:
        return _read_header(workdir, step)["score"]
    except BucketError:
        raise
    except CdsError:  # A damaged one is named when it is read.
        return None


@dataclasses.dataclass(frozen=True)
class CheckpointSettings:
    every: int = setting(
        10_000, "The updates between checkpoints. Every evaluation saves one too.", NON_NEGATIVE
    )
    keep: int = setting(3, "The latest checkpoints that are kept, beside the best.", POSITIVE)
    stop_at: int | None = setting(None, "Evaluates and pauses the run at this step.", POSITIVE)


def last_step(config: ConfigDict) -> int:
    """Where training ends or pauses. Learning rates follow `steps` either way."""
    return min(config.steps, config.checkpoint.stop_at or config.steps)


class Saver:
    """Saves in the background, keeping the latest few and the best. One process has one.

    `confirm` is called before each change to the workdir, and raises to forbid it.
    """

    def __init__(
        self, workdir: AnyPath, keep: int, confirm: Callable[[], None] = lambda: None
    ) -> None:
        self._workdir, self._keep, self._confirm = workdir, keep, confirm
        self._scores = {step: _stored_score(workdir, step) for step in saved_steps(workdir)}
        self._thread = ThreadPoolExecutor(1, "checkpoints")
        self._pending: Future | None = None
        confirm()
        _remove_unfinished(workdir)

    def save(self, step: int, state: Any) -> None:
        """Starts to write a tree of NumPy arrays, unless this step is there already."""
        self.wait()
        if step not in self._scores:
            self._pending = self._thread.submit(self._write, step, named_arrays(state))

    def _write(self, step: int, arrays: dict[str, np.ndarray]) -> None:
        self._confirm()
        folder = _step_folder(self._workdir, step)
        with writing_folder(folder, COMMIT_MARKER, self._confirm) as local:
            _write_checkpoint(local, arrays)
        self._scores[step] = None
        self._prune()

    def _prune(self) -> None:
        best = _best(self._scores)
        if old := [step for step in sorted(self._scores)[: -self._keep] if step != best]:
            self._confirm()
            for step in old:
                _withdraw(_step_folder(self._workdir, step))
                del self._scores[step]
            _remove_unfinished(self._workdir)

    def record_score(self, step: int, score: float) -> None:
        """Adds the score to a checkpoint that has none."""
        self.wait()
        if self._scores[step] is None and not math.isnan(score):
            with self._reporting_failure():
                header = _read_header(self._workdir, step) | {"score": score}
                self._confirm()
                write_text(_header_path(self._workdir, step), json.dumps(header))
                self._scores[step] = score
                self._prune()

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            with self._reporting_failure():
                pending.result()

    def close(self) -> None:
        with self._thread:
            self.wait()

    @contextlib.contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            raise CdsError(
                f"Could not save a checkpoint in {self._workdir / 'checkpoints'}: {error}\n"
                "Earlier ones are whole."
            ) from error
