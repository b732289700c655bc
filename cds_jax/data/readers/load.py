"""From any source to a `Dataset`: open it, read its steps, find its episodes, pair the rows."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from cds_jax.data.dataset import Dataset
from cds_jax.data.images.dataset import shard_paths
from cds_jax.data.readers.arrays import read_arrays
from cds_jax.data.readers.formats import open_source
from cds_jax.data.readers.log import DEFAULT_MAX_BYTES, Keys, Options, naming
from cds_jax.data.readers.steps import Steps, read_steps
from cds_jax.data.readers.transitions import to_dataset
from cds_jax.errors import CdsError

Source = str | os.PathLike[str] | Mapping[str, Any] | Dataset


def load_dataset(
    source: Source,
    *,
    keys: Keys | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    infos: Sequence[str] = (),
    continuous_actions: bool = False,
    mask: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Reads logged experience. The result's `notes` list what was repaired or assumed.

    Args:
        source: A file or folder (D4RL, d3rlpy, robomimic, Minari, .npz, CSV, Parquet), the id of
            a Minari dataset on this machine, a dict of arrays, or a `Dataset`, returned as it is.
        keys: The source's names for our columns where they are unusual, such as
            `{"observations": ["x", "y"], "terminals": "crashed"}`. None ignores a column.
        max_bytes: A source that declares more data than this is refused before it is read.
        infos: Further columns to keep in `Dataset.infos`, such as "infos/qpos".
        continuous_actions: Accepts actions stored as integers, as amounts and not as choices.
        mask: For robomimic, the subset of demonstrations to read, such as "train".
        encoding: For CSV, the text encoding if it is not Unicode, such as "cp1252".
        delimiter: For CSV, the character between cells. Found from the header by default.
        decimal: For CSV, "." or ",". Found from the numbers by default.

    Raises:
        CdsError: If the source is missing, damaged, ambiguous or unfit to learn from.
    """
    if isinstance(source, Dataset):
        return source
    if not isinstance(source, str | os.PathLike | Mapping):
        raise CdsError(
            f"Cannot load a {type(source).__name__}. Pass a path, a Minari id or a dict of arrays."
        )
    options = Options(
        keys=keys or {},
        max_bytes=max_bytes,
        infos=(infos,) if isinstance(infos, str) else tuple(infos),
        continuous_actions=continuous_actions,
        mask=mask,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
    )
    if not isinstance(source, Mapping) and shard_paths(source):
        raise CdsError(f"{source} holds image episodes. Open it with cds_jax.load_images.")
    name = "arrays" if isinstance(source, Mapping) else os.fspath(source)
    with naming(name):
        return to_dataset(_read(source, options), options, name)


def _read(source: str | os.PathLike[str] | Mapping[str, Any], options: Options) -> Steps:
    if isinstance(source, Mapping):
        return read_steps(read_arrays(source), options)
    with open_source(os.fspath(source), options) as log:
        return read_steps(log, options)
