"""A run's `metrics.jsonl` and TensorBoard events."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from cds_jax.config.settings import POSITIVE, setting
from cds_jax.storage.buckets import BucketPath
from cds_jax.storage.paths import AnyPath, scratch_folder, write_text

UPLOAD_SECONDS = 60.0


def read_metrics(workdir: AnyPath) -> list[dict[str, float]]:
    """The logged rows, without any that a kill cut short."""
    path, rows = workdir / "metrics.jsonl", []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            row = json.loads(line)
        except ValueError:
            continue
        if isinstance(row, dict) and "step" in row:
            rows.append(row)
    return rows


@dataclasses.dataclass(frozen=True)
class LogSettings:
    every: int = setting(1_000, "The updates whose metrics are averaged and logged.", POSITIVE)
    profile: bool = setting(False, "Traces a few updates into the workdir's profile folder.")


class MetricsLog:
    """Appends to both. A resumed run drops the rows after its checkpoint, since it redoes them.

    Objects cannot be appended to, so for a bucket the files grow on disk and are uploaded whole.
    `confirm` is called before each change to the workdir, and raises to forbid it.
    """

    def __init__(
        self, workdir: AnyPath, step: int, confirm: Callable[[], None] = lambda: None
    ) -> None:
        self.rows = [row for row in read_metrics(workdir) if 0 < step >= row["step"]]
        self._workdir, self._confirm, self._stack = workdir, confirm, contextlib.ExitStack()
        self._folder = (
            workdir if isinstance(workdir, Path) else self._stack.enter_context(scratch_folder())
        )
        self._path = self._folder / "metrics.jsonl"
        confirm()
        write_text(self._path, "".join(json.dumps(row) + "\n" for row in self.rows))
        from tensorboardX import SummaryWriter  # It takes a second, and only training needs it.

        self._events = SummaryWriter(str(self._folder), purge_step=step + 1)
        self._uploaded: dict[str, int] = {}  # The size of each file.
        self._upload_due = time.monotonic()

    def write(self, step: int, metrics: Mapping[str, float]) -> None:
        if self._folder == self._workdir:
            self._confirm()
        self.rows.append({"step": step, **metrics})
        with self._path.open("a") as file:
            file.write(json.dumps(self.rows[-1]) + "\n")
        for name, value in metrics.items():
            self._events.add_scalar(name, value, step)
        self._events.flush()
        if time.monotonic() >= self._upload_due:
            self.flush()

    def flush(self) -> None:
        """Returns once all rows so far are in the workdir."""
        if not isinstance(self._workdir, BucketPath):
            return
        for file in self._folder.iterdir():
            if file.stat().st_size != self._uploaded.get(file.name):
                content = file.read_bytes()  # The events may grow meanwhile.
                self._confirm()
                (self._workdir / file.name).write_bytes(content)
                self._uploaded[file.name] = len(content)
        self._upload_due = time.monotonic() + UPLOAD_SECONDS

    def close(self) -> None:
        with self._stack:
            self._events.close()
            self.flush()
