"""Groups of tasks, which keep the work of an update in proportion to the number of tasks.

A line of a batch serves one task, or in a joint batch a group of consecutive ones.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

LARGEST_GROUP = 10


def task_groups(tasks: int, lines: int) -> np.ndarray:
    """The tasks that each line serves, [lines, group]. The last task fills up a short group."""
    return np.minimum(np.arange(lines * -(-tasks // lines)), tasks - 1).reshape(lines, -1)


def for_each_task(lines: Array, tasks: int) -> Array:
    """Repeats each line of [lines, ...] for the tasks that it serves."""
    return jnp.repeat(lines, -(-tasks // len(lines)), axis=0)[:tasks]
