"""Finds the files that a list of paths or a glob pattern stands for."""

import glob
import os
import pathlib
import re
from collections.abc import Sequence

from cds_jax.data.dataset import Dataset
from cds_jax.data.readers.log import natural_order
from cds_jax.errors import CdsError


def _matches(name: str) -> list[str]:
    """What a pattern matches, in natural order. A name that exists is never a pattern."""
    path = pathlib.Path(os.path.expanduser(name))
    if "://" in name or not re.search(r"[*?[]", name) or os.path.lexists(path):
        return [name]
    # The same goes for the folders in front, as in "run[1]/*.csv".
    root = next((folder for folder in path.parents if os.path.isdir(folder)), path.parent)
    found = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    if not found:
        raise CdsError(f"{name}: there is no such file, and none matches it as a pattern.")
    return [str(root / match) for match in sorted(sorted(set(found)), key=natural_order)]


def expand(source: str | os.PathLike[str] | Sequence[object]) -> list[str | Dataset]:
    """The members of a source, with each pattern replaced by its matches."""
    if not isinstance(source, str | os.PathLike | list | tuple):
        raise CdsError(
            f"Cannot load a {type(source).__name__}. Pass a path, a list of paths, a Minari id "
            "or a dict of arrays."
        )
    members: list[str | Dataset] = []
    for index, entry in enumerate([source] if isinstance(source, str | os.PathLike) else source):
        if isinstance(entry, Dataset):
            members.append(entry)
        elif isinstance(entry, str | os.PathLike):
            members += _matches(os.fspath(entry))
        else:
            # A dict in a list may be one step or a whole log, and their shapes can be the same.
            raise CdsError(
                f"Cannot load a list whose entry {index} is a {type(entry).__name__}. List paths "
                "or results of load_dataset, or pass one dict of arrays with a row for each step."
            )
    if not members:
        raise CdsError("The list of files is empty. Name at least one.")
    return members
