"""Dict observations, flattened in a recorded order."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cds_jax.data.cameras import Shape, View, as_rgb
from cds_jax.data.dataset import Layout
from cds_jax.errors import CdsError

_LOGGED_NAME = re.compile(r"(?i)(?:observations?|obs|states?)(?:[\W_]*(\d+)\W*|[\W_]+(.+))?")


def _entries(observation: Any) -> dict[str, Any] | None:
    """The parts by name of a dict, a tuple, a table's row or a table. None for anything else."""
    if isinstance(observation, tuple):
        named = observation._asdict() if hasattr(observation, "_asdict") else {}
        return named | {str(index): value for index, value in enumerate(observation)}
    if names := getattr(getattr(observation, "dtype", None), "names", None):
        return {name: observation[name] for name in names}
    if hasattr(observation, "keys"):
        return {str(key): observation[key] for key in observation.keys()}  # noqa: SIM118
    return None


def _entry(observation: Any, path: str) -> Any:
    """The value at `path`, through dicts and tuples, or None."""
    entries = _entries(tuple(observation) if isinstance(observation, list) else observation)
    if entries is None:
        return None
    if path in entries:
        return entries[path]
    head, slash, rest = path.partition("/")
    return _entry(entries.get(head), rest) if slash else None


def _without_prefix(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Columns such as obs, obs_x and state[0] by the rest of their names: "", "x" and "0"."""
    matches = ((_LOGGED_NAME.fullmatch(name), value) for name, value in entries.items())
    return {(match[1] or match[2] or ""): value for match, value in matches if match}


def _as_numbers(value: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(value, np.float32)
    except (TypeError, ValueError) as error:
        raise CdsError(f"{what} is no array of numbers ({error}).") from error


def _flatten_plain(observation: Any) -> np.ndarray:
    """For data without a layout: an array, or the column or numbered columns that held it."""
    entries = None if isinstance(observation, tuple) else _entries(observation)
    logged = _without_prefix(entries or {})
    if logged.keys() == {""}:
        return _as_numbers(logged[""], "The observation")
    if logged and all(map(str.isdecimal, logged)):
        columns = [logged[number] for number in sorted(logged, key=int)]
        return np.moveaxis(_as_numbers(columns, "The observation"), 0, -1)
    if isinstance(observation, Mapping):
        raise CdsError("The observation is a dict, but the data held plain arrays. Pass an array.")
    return _as_numbers(observation, "The observation")


def _has_parts(observation: Any, layout: Layout) -> bool:
    """Tells a tuple or list of the logged parts from one of numbers, or of flat observations."""
    if not isinstance(observation, tuple | list) or hasattr(observation, "_fields"):
        return _entries(observation) is not None
    heads = {path.partition("/")[0] for path, _ in layout}
    if not all(map(str.isdecimal, heads)):
        return False
    size = sum(math.prod(shape) for _, shape in layout)
    try:
        is_flat = np.asarray(observation, np.float32).shape[-1] == size
    except (TypeError, ValueError):
        return True
    holds_arrays = isinstance(observation, tuple) and np.ndim(observation) > 1
    return len(observation) > max(map(int, heads)) and (holds_arrays or not is_flat)


def flatten_observation(observation: Any, layout: Layout) -> np.ndarray:
    """Flattens an observation as the dataset's were. One that is flat already passes through.

    Args:
        observation: A dict or tuple of arrays, possibly nested, with any leading batch axes; a
            table or one of its rows, under the logged column names; or a list of such dicts.
            Entries that the layout does not name are ignored.
        layout: The dataset's `observation_layout`.

    Returns:
        float32, [*batch, observation size].
    """
    if isinstance(observation, list) and observation:
        kind = tuple if layout and layout[0][0][:1].isdecimal() else Mapping
        if all(isinstance(row, kind) for row in observation):
            return np.stack([flatten_observation(row, layout) for row in observation])
    if not layout:
        return _flatten_plain(observation)
    if not _has_parts(observation, layout):
        return _as_numbers(observation, "The observation")

    logged = _without_prefix(_entries(observation) or {})
    pieces: list[np.ndarray] = []
    for path, shape in layout:
        found = (_entry(parts, path) for parts in (observation, logged, logged.get("")))
        entry = next((value for value in found if value is not None), None)
        if entry is None:
            names = ", ".join(name for name, _ in layout)
            raise CdsError(f"The observation has no {path!r}. It needs: {names}.")
        value = _as_numbers(entry, f"The observation's {path!r}")
        batch = pieces[0].shape[:-1] if pieces else value.shape[: max(value.ndim - len(shape), 0)]
        if value.shape != (*batch, *shape):
            raise CdsError(
                f"The observation's {path!r} has shape {value.shape}, not {(*batch, *shape)}."
            )
        pieces.append(value.reshape(*batch, math.prod(shape)))
    return np.concatenate(pieces, axis=-1)


def _frames(observation: Any, key: str, shape: Shape) -> np.ndarray:
    """Also grey ones, or with their channels first, as the log may have had them."""
    if (entry := _entry(observation, key)) is None:
        raise CdsError(f"The observation has no {key!r}, a camera's frame of uint8 {shape}.")
    frames = np.asarray(entry)
    if frames.dtype == np.uint8 and frames.shape[-3:] == shape:
        return frames
    for logged in ((*shape[:2], 1), (3, *shape[:2]), (1, *shape[:2]), shape[:2]):
        if frames.dtype == np.uint8 and shape[-1] == 3 and frames.shape[-len(logged) :] == logged:
            return as_rgb(frames, len(logged))
    raise CdsError(
        f"The observation's {key!r} is {frames.dtype} {frames.shape}, but must be uint8 {shape}, "
        "from 0 to 255."
    )


def split_observation(observation: Any, layout: Layout, cameras: Mapping[str, Shape]) -> View:
    """Each camera's frames by its key, and the flattened state, of one observation or of many.

    A lone camera's frames may come bare. A `View` has the frames and the state apart already.
    """
    if not cameras:
        return View({}, flatten_observation(observation, layout))
    if isinstance(observation, list) and observation and isinstance(observation[0], Mapping):
        return stack_views([split_observation(row, layout, cameras) for row in observation])
    if not isinstance(observation, View):
        is_bare = isinstance(observation, np.ndarray)
        parts = {next(iter(cameras)): observation} if is_bare else observation
        observation = View(parts, parts)
    frames = {key: _frames(observation.image, key, shape) for key, shape in cameras.items()}
    batch = next(iter(frames.values())).shape[:-3]
    state = (
        flatten_observation(observation.state, layout) if layout else np.empty((*batch, 0), "f4")
    )
    if any(x.shape[:-3] != state.shape[:-1] for x in frames.values()):
        shapes = ", ".join(f"{key} {x.shape}" for key, x in frames.items())
        raise CdsError(f"The state {state.shape} and {shapes} are not equally many observations.")
    return View(frames, state)


def stack_views(views: Sequence[View]) -> View:
    frames = {key: np.stack([view.image[key] for view in views]) for key in views[0].image}
    return View(frames, np.stack([view.state for view in views]))
