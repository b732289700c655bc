"""Generated data in the manner of D4RL's play sets: errands between random cells."""

import dataclasses
import functools
import hashlib
import math
from typing import Any

import numpy as np

from cds_jax.data.cache import cached_shards, recipe_folder
from cds_jax.data.dataset import Dataset
from cds_jax.domains.antmaze.ant import AntEnv, uprightness
from cds_jax.domains.antmaze.maze import MAZES, Cell, Maze, centre
from cds_jax.domains.antmaze.walker import WEIGHTS, Walker
from cds_jax.domains.collection.explorers import EnvBatch, child_seed, record

SHARD_ROWS = 25_000
ANTS = 20
SCATTER = 0.7  # How far starts and waypoints stray from the centres of their cells.
WAYPOINT_RADIUS, ARRIVAL_RADIUS = 1.0, 0.4
EPISODE_STEPS = 500
PATIENCE = 100  # Steps to reach a waypoint. An ant that takes longer is caught on a corner.
# Now and then the ant strays in a random direction, so that the log shows walls and the way back.
DETOUR_CHANCE, DETOUR_STEPS = 0.02, 12


def draw_route(
    maze: Maze, origin: Cell, been_at_start: bool, random: np.random.Generator
) -> list[Cell]:
    """A shortest route to a random cell. An ant that has been at the start is sent to no goal."""
    others = [cell for cell in maze.cells() if cell != origin]
    while True:
        routes = maze.routes(origin, others[random.integers(len(others))])
        route = routes[random.integers(len(routes))]
        since = 0 if been_at_start else [*route, maze.start].index(maze.start)
        if not set(route[since:]) & set(maze.goals):
            return route


class RandomGoalEnv(AntEnv):
    """Drops the ant in a random cell, and gives it a new destination whenever it arrives."""

    def __init__(self, maze: Maze) -> None:
        super().__init__(maze)
        self._maze, self._route, self._been_at_start = maze, [maze.start], False
        self._waypoints: list[np.ndarray] = []
        self._deadline, self._detour_end, self._detour = PATIENCE, 0, 0.0

    def _near(self, cell: Cell) -> np.ndarray:
        return centre(cell) + self.np_random.uniform(-SCATTER, SCATTER, 2)

    def _plan(self, origin: Cell) -> None:
        self._route = draw_route(self._maze, origin, self._been_at_start, self.np_random)
        self._been_at_start |= self._maze.start in self._route
        self._waypoints = [*map(self._near, self._route[1:-1]), centre(self._route[-1])]

    def reset(self, *, seed: int | None = None, **_: Any) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        cells, self._been_at_start = self._maze.cells(), False
        self._deadline, self._detour_end = PATIENCE, 0
        self._plan(cells[self.np_random.integers(len(cells))])
        return super().reset(options={"position": self._near(self._route[0])})

    def bearing(self) -> float:
        dx, dy = self._waypoints[0] - self.data.qpos[:2]
        return self._detour if self.steps < self._detour_end else math.atan2(dy, dx)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        state = self.move(action)
        radius = ARRIVAL_RADIUS if len(self._waypoints) == 1 else WAYPOINT_RADIUS
        if math.dist(state[:2], self._waypoints[0]) < radius:
            del self._waypoints[0]
            self._deadline = min(self.steps + PATIENCE, EPISODE_STEPS)
        if self.steps > self._detour_end and self.np_random.random() < DETOUR_CHANCE:
            self._detour = self.np_random.uniform(-math.pi, math.pi)
            self._detour_end = self.steps + DETOUR_STEPS
        if not self._waypoints:
            self._plan(self._route[-1])
        return state, 0.0, False, bool(uprightness(state) < 0 or self.steps >= self._deadline), {}


def _walk(maze: Maze, rows: int, noise: float, seed: int) -> Dataset:
    ants = [RandomGoalEnv(maze) for _ in range(ANTS)]
    explorers = EnvBatch(ants, seed)
    walker, random = Walker(), np.random.default_rng(seed)

    def policy(states: np.ndarray) -> np.ndarray:
        actions = walker(states, [ant.bearing() for ant in ants])
        return np.clip(actions + random.normal(0, noise, actions.shape), -1, 1).astype(np.float32)

    try:
        return record(explorers, policy, rows)
    finally:
        explorers.close()


def play_data(maze: str, transitions: int, noise: float, seed: int) -> Dataset:
    """Reads the data from the cache, walking the maze for the shards that are missing."""
    walker = hashlib.sha256(WEIGHTS.read_bytes()).hexdigest()
    recipe = {"maze": maze, "noise": noise, "seed": seed, "walker": walker, "revision": 2}
    folder, shards = recipe_folder(f"antmaze-{maze}", recipe), {}
    for index, start in enumerate(range(0, transitions, SHARD_ROWS)):
        rows = min(SHARD_ROWS, transitions - start)
        make = functools.partial(_walk, MAZES[maze], rows, noise, child_seed(seed, index))
        shards[folder / f"{index:05d}-{rows}.npz"] = make
    data = cached_shards(shards, "Walking the maze")
    return dataclasses.replace(data, source=f"generated data in {folder}")
