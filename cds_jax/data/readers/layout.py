"""Dict observations, flattened in a recorded order."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cds_jax.data.dataset import Layout
from cds_jax.errors import CdsError


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts demo_2 before demo_10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", name))]


def leaves(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The entries of nested dicts, under paths such as "arm/position"."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", value


def _entry(observation: Any, path: str) -> Any:
    """The value at `path`, through dicts and tuples, or None."""
    if isinstance(observation, Mapping):
        observation = {str(key): value for key, value in observation.items()}
    elif isinstance(observation, tuple):
        observation = {str(index): value for index, value in enumerate(observation)}
    else:
        return None
    if path in observation:
        return observation[path]
    head, _, rest = path.partition("/")
    return _entry(observation.get(head), rest)


def flatten_observation(observation: Any, layout: Layout) -> np.ndarray:
    """Flattens an observation as the dataset's were. One that is flat already passes through.

    Args:
        observation: A dict or tuple of arrays, possibly nested, with any leading batch axes.
            Entries that the layout does not name are ignored.
        layout: The dataset's `observation_layout`.

    Returns:
        float32, [*batch, observation size].
    """
    if isinstance(observation, Mapping) and not layout:
        raise CdsError("The observation is a dict, but the data held plain arrays. Pass an array.")
    is_tuple = isinstance(observation, tuple) and layout and layout[0][0][:1].isdigit()
    if not (isinstance(observation, Mapping) or is_tuple):
        return np.asarray(observation, np.float32)

    pieces: list[np.ndarray] = []
    for path, shape in layout:
        entry = _entry(observation, path)
        if entry is None:
            names = ", ".join(name for name, _ in layout)
            raise CdsError(f"The observation has no {path!r}. It needs: {names}.")
        value = np.asarray(entry, np.float32)
        batch = pieces[0].shape[:-1] if pieces else value.shape[: max(value.ndim - len(shape), 0)]
        if value.shape != (*batch, *shape):
            raise CdsError(
                f"The observation's {path!r} has shape {value.shape}, not {(*batch, *shape)}."
            )
        pieces.append(value.reshape(*batch, int(np.prod(shape))))
    return np.concatenate(pieces, axis=-1)
