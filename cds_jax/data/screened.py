"""What screening decided for a run, which its workdir keeps."""

import io
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from cds_jax.data.sampler import UNDECIDED
from cds_jax.errors import CdsError
from cds_jax.storage.paths import AnyPath, writing

FILE = "screened.npz"


class Screened(NamedTuple):
    identities: np.ndarray  # Of the transitions that the run trains on.
    decisions: np.ndarray  # [rows, tasks], as `Table.screened`.

    def write(self, folder: AnyPath) -> None:
        with writing(folder / FILE) as scratch, scratch.open("wb") as file:
            np.savez(file, **self._asdict())

    @classmethod
    def read(cls, folder: AnyPath) -> "Screened | None":
        """None for a run in which it decided nothing."""
        if not (path := folder / FILE).exists():
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes())) as arrays:
                return cls(*(arrays[name] for name in cls._fields))
        except (BadZipFile, EOFError, KeyError, ValueError) as error:
            raise CdsError(f"{path} is damaged ({error}). Restore it.") from error

    def of(self, identities: np.ndarray) -> np.ndarray:
        """[rows, tasks]. A transition that the run never saw is undecided."""
        order = np.argsort(self.identities)
        rows = order.take(np.searchsorted(self.identities, identities, sorter=order), mode="clip")
        is_known = self.identities[rows] == identities
        return np.where(is_known[:, None], self.decisions[rows], UNDECIDED)
