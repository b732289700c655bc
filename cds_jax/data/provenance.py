"""Which data made a run: the files, their hashes, and the episodes that were held out."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

from cds_jax.data.dataset import Dataset
from cds_jax.data.held_out import Split
from cds_jax.data.task import AnyDataset


@dataclasses.dataclass(frozen=True)
class Provenance:
    """Of one task's data, or of the pool.

    Attributes:
        files: The SHA-256 of each file or folder, by its path. Empty for arrays.
        digest: Of all its transitions as they were read, with the task's rewards and terminals.
        held_out_episodes: Counted from 0.
        held_out_tail: How many last transitions are held out in place of episodes.
    """

    files: dict[str, str]
    digest: str
    held_out_episodes: tuple[int, ...] = ()
    held_out_tail: int = 0

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Provenance":
        held_out = tuple(content["held_out_episodes"]), content["held_out_tail"]
        return cls(content["files"], content["digest"], *held_out)

    @property
    def split(self) -> Split:
        return Split(self.held_out_episodes, self.held_out_tail)


def _sha256(path: Path) -> str:
    """Of a file, or of a folder's names and files. Videos are large, and count by their size."""
    if path.is_file():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    digest = hashlib.sha256()
    for inner in sorted(filter(Path.is_file, path.rglob("[!.]*"))):
        content = inner.stat().st_size if inner.suffix == ".mp4" else _sha256(inner)
        digest.update(os.fsencode(f"{content}  {inner.relative_to(path)}\n"))
    return digest.hexdigest()


def file_hashes(dataset: AnyDataset) -> dict[str, str]:
    """For the files that it was read from, if they are still there. A shard has its own hash."""
    if not isinstance(dataset, Dataset):
        return {str(shard.path): shard.digest for shard in dataset.shards}
    return {path: _sha256(Path(path)) for path in dataset.files if os.path.exists(path)}
