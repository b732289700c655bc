"""Logs of a point in the plane as vectorised collectors leave them, for the readers' tests."""

import numpy as np


def collect(envs=4, steps=90, limit=20, size=2, seed=0, autoreset=False):
    """Arrays of shape [steps, envs, ...]. Leaving [-3, 3] is terminal, and `limit` a timeout.

    With `autoreset`, the step after each ending only resets, and `is_reset` marks it.
    """
    random = np.random.default_rng(seed)
    place, age = random.uniform(-2.9, 2.9, (envs, size)), np.zeros(envs, int)
    waiting, rows = np.zeros(envs, bool), []
    for _ in range(steps):
        action = random.uniform(-1, 1, (envs, size))
        starts = random.uniform(-2.9, 2.9, (envs, size))
        after = np.where(waiting[:, None], starts, place + 0.15 * action)
        age = np.where(waiting, 0, age + 1)
        terminal = abs(after).max(axis=1) > 3
        timeout = (age == limit) & ~terminal
        reward = np.where(waiting, 0, -np.linalg.norm(after, axis=1))
        rows.append((place, action, reward, after, terminal, timeout, waiting))
        if autoreset:
            place, waiting = after, terminal | timeout
        else:
            place = np.where((terminal | timeout)[:, None], starts, after)
            age = np.where(terminal | timeout, 0, age)
    names = ["obs", "action", "reward", "next_obs", "terminated", "truncated", "is_reset"]
    log = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return log if autoreset else without(log, "is_reset")


def without(log, *names):
    return {name: column for name, column in log.items() if name not in names}


def each(change, log):
    return {name: change(column) for name, column in log.items()}


def interleaved(log):
    return each(lambda column: column.reshape(-1, *column.shape[2:]), log)


def transposed(log):
    return each(lambda column: column.swapaxes(0, 1), log)


def in_order(log):
    """One environment after another, each cut off by a timeout."""
    truncated = log["truncated"].copy()
    truncated[-1] = ~log["terminated"][-1]
    return interleaved(transposed(log | {"truncated": truncated}))


def table(dataset):
    """The transitions, whatever their order."""
    fields = ["observations", "actions", "rewards", "next_observations", "terminals"]
    rows = np.column_stack([getattr(dataset, name) for name in fields])
    return rows[np.lexsort(rows.T)]


def assert_same(dataset, clean):
    np.testing.assert_array_equal(table(dataset), table(clean))


def says(dataset, text):
    return any(text in note for note in dataset.notes)


def alarms(dataset):
    """The notes, apart from the count of last rows that every log without outcomes gets."""
    return [note for note in dataset.notes if "have no next observation" not in note]
