"""The datasets of OGBench (Park et al. 2025) that have state observations and five goals."""

from typing import NamedTuple


class Entry(NamedTuple):
    """A dataset, with the numbers of the recipe by which OGBench made it."""

    environment: str
    behaviour: str
    episode_steps: int | None = None  # None if the behaviour policy was never published.
    transitions: int = 0  # How many to generate by default.

    @property
    def name(self) -> str:
        return f"{self.environment}-{self.behaviour}"

    @property
    def is_maze(self) -> bool:
        return "maze" in self.environment

    def task_id(self, task: int) -> str:
        """Gymnasium's name for the environment of a task, counted from 1."""
        return f"{self.environment}-singletask-task{task}-v0"


_SIZES = ("medium", "large", "giant", "teleport")
_TABLES = (
    *(f"cube-{count}" for count in ("single", "double", "triple", "quadruple")),
    "scene",
    *(f"puzzle-{grid}" for grid in ("3x3", "4x4", "4x5", "4x6")),
)
_ENTRIES = [
    *(
        Entry(f"pointmaze-{s}", "navigate", 2_001 if s == "giant" else 1_001, 400_000)
        for s in _SIZES
    ),
    *(Entry(f"pointmaze-{size}", "stitch", 201, 400_000) for size in _SIZES),
    *(Entry(table, "play", 1_001, 300_000) for table in _TABLES),
    *(Entry(table, "noisy") for table in _TABLES),
    *(Entry(f"antmaze-{size}", kind) for kind in ("navigate", "stitch") for size in _SIZES),
    *(Entry(f"antmaze-{size}", "explore") for size in ("medium", "large", "teleport")),
    *(Entry(f"humanoidmaze-{s}", kind) for kind in ("navigate", "stitch") for s in _SIZES[:3]),
]
DATASETS = {entry.name: entry for entry in _ENTRIES}
TASKS = range(1, 6)
