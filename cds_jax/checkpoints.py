"""Orbax checkpoints, numbered by step.

Each is a flat mapping from names to arrays, with a format version and a checksum. It says nothing
of devices, so it restores on any number of them.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orbax.checkpoint as ocp
from orbax.checkpoint import checkpoint_managers as policies

from cds_jax.errors import CdsError, refuse_newer_format
from cds_jax.files import writing
from cds_jax.trees import named_arrays

FORMAT_VERSION = 1


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def saved_steps(workdir: Path) -> list[int]:
    """Orbax renames a folder to its bare number only once it is whole."""
    return sorted(
        int(p.name)
        for p in (workdir / "checkpoints").glob("*")
        if p.name.isdecimal() and p.is_dir()
    )


def _damaged(workdir: Path, step: int, cause: object) -> CdsError:
    earlier = [other for other in saved_steps(workdir) if other < step]
    advice = (
        f"Move it away to go on from step {earlier[-1]}." if earlier else "No earlier one is kept."
    )
    reason = str(cause).splitlines()[0][:200]
    return CdsError(
        f"The checkpoint {workdir / 'checkpoints' / str(step)} is damaged ({reason}). {advice}"
    )


def _header_path(workdir: Path, step: int) -> Path:
    return workdir / "checkpoints" / str(step) / "header" / "metadata"


def _read_header(workdir: Path, step: int) -> dict[str, Any]:
    path = _header_path(workdir, step)
    try:
        header = json.loads(path.read_text())
        version, _, _ = header["format_version"], header["checksum"], header["score"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(workdir, step, error) from error
    refuse_newer_format(path, version, FORMAT_VERSION)
    return header


def choose_step(workdir: Path, step: int | str | None) -> int:
    """Checks a step's number, or finds the last one (None) or the "best"."""
    steps = saved_steps(workdir)
    if not steps:
        raise CdsError(f"{workdir} has no checkpoint yet. Train first.")
    if step is None:
        return steps[-1]
    if step == "best":
        scores = {s: _read_header(workdir, s)["score"] for s in steps}
        best = _best({s: score for s, score in scores.items() if score is not None})
        if best is None:
            raise CdsError(f"No checkpoint in {workdir} was scored in an environment.")
        return best
    if not str(step).isdecimal() or int(step) not in steps:
        raise CdsError(f"{workdir} has no checkpoint of step {step}. It has: {steps}.")
    return int(step)


def read_checkpoint(workdir: Path, step: int) -> dict[str, np.ndarray]:
    """The saved arrays by name. Nothing in the workdir is changed."""
    header = _read_header(workdir, step)
    try:
        arrays = ocp.PyTreeCheckpointHandler().restore(
            workdir / "checkpoints" / str(step) / "state"
        )
    except Exception as error:  # Orbax and TensorStore have no common type for a bad file.
        raise _damaged(workdir, step, error) from error
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if _checksum(arrays) != header["checksum"]:
        raise _damaged(workdir, step, "its checksum differs")
    return arrays


def _best(scores: Mapping[int, float]) -> int | None:
    """The step with the highest score, and of equals the latest."""
    return max(scores, key=lambda step: (scores[step], step), default=None)


class _BestSoFar:
    """An Orbax preservation policy for scores that arrive after their checkpoint is saved."""

    def __init__(self, workdir: Path) -> None:
        self.scores: dict[int, float] = {}
        for step in saved_steps(workdir):
            with contextlib.suppress(CdsError):  # A damaged one is named when it is read.
                if (score := _read_header(workdir, step)["score"]) is not None:
                    self.scores[step] = score

    def should_preserve(self, checkpoints: Sequence[Any], **_: Any) -> list[bool]:
        best = _best(self.scores)
        return [checkpoint.step == best for checkpoint in checkpoints]


class Saver:
    """Saves in the background, keeping the latest few and the best. Every process has one."""

    def __init__(self, workdir: Path, keep: int) -> None:
        self._workdir, self._keep, self._best = workdir, keep, _BestSoFar(workdir)
        options = ocp.CheckpointManagerOptions(
            preservation_policy=policies.AnyPreservationPolicy(
                [policies.LatestN(keep), self._best]
            ),
            cleanup_tmp_directories=True,
        )
        self._folder = workdir / "checkpoints"
        self._manager = ocp.CheckpointManager(self._folder, options=options)

    def save(self, step: int, state: Any) -> None:
        """Starts to write a tree of NumPy arrays, unless this step is there already."""
        if step in self._manager.all_steps():
            return
        arrays = named_arrays(state)
        header = {"format_version": FORMAT_VERSION, "checksum": _checksum(arrays), "score": None}
        items = ocp.args.Composite(
            state=ocp.args.PyTreeSave(arrays), header=ocp.args.JsonSave(header)
        )
        with self._reporting_failure():
            self._manager.save(step, args=items, force=True)

    def record_score(self, step: int, score: float, leads: bool) -> None:
        """Adds the score to a finished checkpoint. Only the process that `leads` writes it."""
        former, scores = _best(self._best.scores), self._best.scores
        if step in scores:
            return
        scores[step] = score
        with self._reporting_failure():
            if leads:
                header = _read_header(self._workdir, step) | {"score": score}
                with writing(_header_path(self._workdir, step)) as scratch:
                    scratch.write_text(json.dumps(header))
            if former in self._manager.all_steps()[: -self._keep] and former != _best(scores):
                self._manager.delete(former)

    def wait(self) -> None:
        with self._reporting_failure():
            self._manager.wait_until_finished()

    def close(self) -> None:
        with self._reporting_failure():
            self._manager.close()

    @contextlib.contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            raise CdsError(
                f"Could not save a checkpoint in {self._folder}: {error}\nEarlier ones are whole."
            ) from error
