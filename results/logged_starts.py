"""OGBench's environments, with episodes that start as in its logs, not as in its evaluation."""

from typing import Any

import gymnasium
import numpy as np

from cds_jax.domains.ogbench.catalog import Entry
from cds_jax.domains.ogbench.env import drawing_from, make
from cds_jax.errors import import_extra


class LoggedStarts(gymnasium.Wrapper):
    """In any free cell of a maze, or with the cubes anywhere. A task's functions judge it."""

    def __init__(self, entry: Entry) -> None:
        import_extra("ogbench", "ogbench", "The OGBench domain")  # It registers the environments.
        options = {} if entry.is_maze else {"mode": "data_collection"}
        limit = gymnasium.spec(entry.task_id(1)).max_episode_steps
        name = f"{entry.environment}-v0"
        super().__init__(make(name, terminate_at_goal=False, max_episode_steps=limit, **options))
        self.metadata, self._is_maze = {} if entry.is_maze else {"copies": 1}, entry.is_maze

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        with drawing_from(np.random.RandomState(seed)):
            if self._is_maze:
                cells = np.argwhere(self.get_wrapper_attr("maze_map") == 0)
                cell = tuple(cells[np.random.randint(len(cells))].tolist())
                options = {"task_info": {"init_ij": cell, "goal_ij": cell}}
            return self.env.reset(seed=seed, options=options)
