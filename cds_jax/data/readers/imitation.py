"""The .npz files of the imitation library: trajectories end to end, to be split at `indices`."""

import numpy as np

from cds_jax.data.episodes import compact
from cds_jax.data.readers.log import Column, Columns, Log
from cds_jax.data.readers.offsets import EPISODE_IDS, episode_columns, on_last_steps, read_offsets
from cds_jax.data.readers.options import Options
from cds_jax.errors import CdsError


def is_imitation(columns: Columns) -> bool:
    """An `indices` with an entry for each step is some other log's column."""
    if not all(name in columns and columns[name].shape for name in ("obs", "acts", "indices")):
        return False
    return not columns["obs"].shape[0] == columns["acts"].shape[0] == columns["indices"].shape[0]


def _without(column: Column, rows: np.ndarray) -> Column:
    shape = (column.shape[0] - len(rows), *column.shape[1:])
    return column.view(shape, lambda x: compact(x, np.bincount(rows, minlength=len(x)) == 0))


def _terminal_flags(column: Column, stops: np.ndarray) -> Column:
    if column.shape != stops.shape or column.dtype.kind not in "biuf":
        raise CdsError(
            f"'terminal' has shape {column.shape}, but 'indices' makes {len(stops):,} "
            "trajectories. Save one flag for each."
        )
    return on_last_steps(stops, column.load("terminal") != 0)


def read_imitation(columns: Columns, options: Options) -> Log:
    """Gives every column one row a step. The pickled `infos` stays unread."""
    observations, actions = columns["obs"], columns["acts"]
    for column in (observations, actions):
        if column.problem:
            raise CdsError(column.problem)
    steps = actions.shape[0]
    stops = np.append(read_offsets("indices", columns["indices"], options), steps)
    if stops.max() > steps or observations.shape[0] != steps + len(stops):
        raise CdsError(
            f"'indices' makes {len(stops):,} trajectories, the last from row "
            f"{np.append(0, stops)[-2]:,} on, but 'acts' has {steps:,} rows and 'obs' has "
            f"{observations.shape[0]:,}. In imitation's format each trajectory has one "
            "observation more than actions. Save it again."
        )
    finals = stops + np.arange(len(stops))
    per_step = {name: column for name, column in columns.items() if name != "indices"}
    per_step["obs"] = _without(observations, finals)
    per_step["next_obs"] = _without(observations, np.append(0, finals[:-1] + 1))
    keys = {"episode": EPISODE_IDS}
    if "terminal" in columns:
        # imitation sets it on every whole episode, so on those that hit a time limit too.
        per_step["terminal"] = _terminal_flags(columns["terminal"], stops)
        keys["dones"] = "terminal"
        if "dones" in options.keys and "terminal" not in options.keys.values():
            del per_step["terminal"]
    return Log({"": per_step | episode_columns(stops)}, keys=options.keys_over(keys))
