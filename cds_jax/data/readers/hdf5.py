"""HDF5 files: flat ones as D4RL, Tianshou and d3rlpy 1.x write, d3rlpy 2.x, robomimic, Minari."""

import collections
import contextlib
import functools
import pathlib
import re
from collections.abc import Callable

import h5py
import numpy as np

from cds_jax.data.cameras import content_digest
from cds_jax.data.readers.log import (
    Column,
    Columns,
    Log,
    Stored,
    check_count,
    check_limits,
    naming,
    natural_order,
    reading,
)
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError, unknown

_EPISODE_PATH = re.compile(r"((?:data/)?(?:demo|episode|traj|trajectory|ep)_?\d+)/(.+)")
_D3RLPY_PATH = re.compile(r"(observations|actions|rewards|terminated)_(\d+)(?:_(\d+))?")


def _refuse_outside(name: str) -> CdsError:
    return CdsError(
        f"{name!r} points to data in another file, which is not followed. "
        "Copy the data into this file."
    )


def _read(file: h5py.File, name: str) -> np.ndarray:
    array = file[name]
    if h5py.check_string_dtype(array.dtype):
        return np.asarray(array.asstr("utf-8", "replace")[()], str)
    return np.asarray(array[()])


def _read_rows(path: pathlib.Path, name: str, rows: slice) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return file[name][rows]


def _identify(digest: Callable[[], str], name: str) -> str:
    return f"{digest()} {name}"


def _list_columns(file: h5py.File) -> dict[str, Column]:
    """Every array in the file, once no link is found to lead out of it."""
    names, counts = [], collections.Counter[str]()

    def visit(name: str, link: object) -> CdsError | None:
        """h5py stops at the first result, and cannot pass an exception on."""
        episode = _EPISODE_PATH.fullmatch(f"{name}/.") or _D3RLPY_PATH.fullmatch(name)
        owner = episode[1 if episode.re is _EPISODE_PATH else 0] if episode else ""
        names.append(name)
        counts[owner] += 1
        try:
            check_limits(counts[owner], name.count("/"))
        except CdsError as error:
            return error
        return _refuse_outside(name) if isinstance(link, h5py.ExternalLink) else None

    if error := file.visititems_links(visit):
        raise error
    columns, path = {}, pathlib.Path(file.filename).absolute()
    digest = functools.cache(functools.partial(content_digest, path))
    for name in names:
        array = file.get(name)
        if not isinstance(array, h5py.Dataset) or array.shape is None:
            continue
        if array.is_virtual or array.external:
            raise _refuse_outside(name)
        # Opened again when read: thousands of open arrays take more memory than their data.
        read, problem = functools.partial(_read, file, name), ""
        rows = functools.partial(_read_rows, path, name)
        stored = Stored(rows, functools.partial(_identify, digest, name))
        if array.dtype.hasobject and array.shape and not h5py.check_string_dtype(array.dtype):
            problem = f"{name!r} has rows of varying length. Save it as one rectangular array."
        dtype = np.dtype(object) if problem else array.dtype
        columns[name] = Column(array.shape, dtype, read, problem, stored=stored)
    return columns


def _counts(file: h5py.File) -> dict[str, Column]:
    """The whole numbers among the file's attributes, where a replay buffer says how full it is."""
    counts = {}
    for name in file.attrs:
        with contextlib.suppress(OSError, TypeError):  # h5py cannot read every type of attribute.
            stored = file.attrs.get_id(name)
            if stored.shape == () and stored.dtype.kind in "biu":
                counts[name] = Column.of(np.asarray(file.attrs[name]))
    return counts


def _scalar(columns: Columns, name: str) -> bool:
    return name in columns and not columns[name].shape and bool(columns[name].read())


def _d3rlpy_1(columns: Columns) -> Log:
    choices = frozenset(["actions"] if _scalar(columns, "discrete_action") else [])
    note = "It has no version, and d3rlpy before 1.0 logged each reward one row late. Check them."
    return Log({"": columns}, [] if "version" in columns else [note], choices=choices)


def _d3rlpy_2(columns: Columns) -> Log:
    """Arrays named observations_7, or observations_7_0 for a tuple, and one flag an episode."""
    episodes: dict[int, dict[str, Column]] = collections.defaultdict(dict)
    for name, column in columns.items():
        if match := _D3RLPY_PATH.fullmatch(name):
            field, episode, entry = match.groups()
            if field == "terminated":
                column = Column.of(np.array(_scalar(columns, name)))
            episodes[int(episode)][f"{field}/{entry}" if entry else field] = column
    check_count("episodes", len(episodes), int(columns["num_episodes"].read()), "'num_episodes'")
    return Log({f"episode {number}": episodes[number] for number in sorted(episodes)})


def _by_episode(columns: Columns) -> dict[str, dict[str, Column]]:
    episodes: dict[str, dict[str, Column]] = collections.defaultdict(dict)
    for name in sorted(columns, key=natural_order):
        if match := _EPISODE_PATH.fullmatch(name):
            # Minari stores the entries of a tuple as _index_0, _index_1, ...
            episodes[match[1]][match[2].replace("/_index_", "/")] = columns[name]
    return dict(episodes)


def _robomimic(demos: dict[str, dict[str, Column]], columns: Columns, options: Options) -> Log:
    """Its dones mark success, the demonstration's end or both; never a time limit of its own."""
    notes = []
    if options.mask is not None:
        masks = {n.removeprefix("mask/"): c for n, c in columns.items() if n.startswith("mask/")}
        if options.mask not in masks:
            raise unknown("mask", options.mask, masks)
        options.check_size(masks[options.mask].nbytes)
        listed = {f"data/{name}" for name in masks[options.mask].read()}
        if absent := listed - demos.keys():
            notes.append(f"Mask {options.mask!r} lists {len(absent):,} demos that are absent.")
        demos = {name: demo for name, demo in demos.items() if name in listed}
    if "dones" not in options.keys.values() and any("dones" in demo for demo in demos.values()):
        notes.append(
            "robomimic's 'dones' were read as terminals. If they only mark where a "
            "demonstration stops, pass keys={'timeouts': 'dones'}."
        )
        demos = {
            name: {"terminals" if key == "dones" else key: c for key, c in demo.items()}
            for name, demo in demos.items()
        }
    return Log(demos, notes, mask=options.mask)


def _interpret(file: h5py.File, options: Options) -> Log:
    columns = _list_columns(file)
    episodes = _by_episode(columns)
    for name, episode in episodes.items():  # robomimic and Minari count each episode's steps.
        for key in ("num_samples", "total_steps") if "actions" in episode else ():
            with naming(name):
                check_count("steps", episode["actions"].shape[0], file[name].attrs.get(key), key)
    if any(name.startswith("data/demo") for name in episodes):
        return _robomimic(episodes, columns, options)
    if episodes:
        return Log(episodes)
    if "num_episodes" in columns and "columns" in columns:
        return _d3rlpy_2(columns)
    if "discrete_action" in columns:
        return _d3rlpy_1(columns)
    if "_meta/act" in columns and not any("_meta/" in str(key) for key in options.keys.values()):
        # Tianshou saves a buffer's attributes, with the steps under this one.
        columns = {name.removeprefix("_meta/"): column for name, column in columns.items()}
    return Log({"": _counts(file) | columns})


def read_hdf5(path: pathlib.Path, options: Options, stack: contextlib.ExitStack) -> Log:
    with reading("it as HDF5"):
        return _interpret(stack.enter_context(h5py.File(path, "r")), options)
