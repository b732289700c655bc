"""Generated data in the manner of D4RL's play sets: errands between random cells."""

import dataclasses
import functools
import hashlib
import math
from typing import Any

import numpy as np
from tqdm import tqdm

from cds_jax.collection.explorers import Explorers, record
from cds_jax.data.cache import cached, recipe_folder
from cds_jax.data.dataset import Dataset, concatenate
from cds_jax.domains.antmaze.ant import AntEnv, uprightness
from cds_jax.domains.antmaze.maze import MAZES, Cell, Maze, centre
from cds_jax.domains.antmaze.walker import WEIGHTS, Walker, senses

SHARD_ROWS = 25_000
ANTS = 20
SCATTER = 0.75  # How far starts and waypoints stray from the centres of their cells.
WAYPOINT_RADIUS, ARRIVAL_RADIUS = 1.5, 0.3
STEPS_PER_CELL = 80


def draw_route(maze: Maze, random: np.random.Generator) -> list[Cell]:
    """A shortest route between two random cells, but never from the start through a goal."""
    cells = maze.cells()
    while True:
        origin, destination = random.choice(len(cells), 2, replace=False)
        routes = maze.routes(cells[origin], cells[destination])
        route = routes[random.integers(len(routes))]
        if maze.start not in route or not set(route[route.index(maze.start) :]) & set(maze.goals):
            return route


class Errand(AntEnv):
    """Keeps track of where the ant should head. An episode lasts until it arrives or falls over."""

    def __init__(self, maze: Maze) -> None:
        super().__init__(maze)
        self._maze = maze
        self._waypoints: list[np.ndarray] = []
        self._step_limit = 0

    def reset(self, *, seed: int | None = None, **_: Any) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        route = draw_route(self._maze, self.np_random)
        points = [centre(cell) + self.np_random.uniform(-SCATTER, SCATTER, 2) for cell in route]
        self._waypoints = [*points[1:-1], centre(route[-1])]
        self._step_limit = STEPS_PER_CELL * len(route)
        return super().reset(options={"position": points[0]})

    def bearing(self) -> float:
        dx, dy = self._waypoints[0] - self.data.qpos[:2]
        return math.atan2(dy, dx)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        state = self.move(action)
        distance, last = math.dist(state[:2], self._waypoints[0]), len(self._waypoints) == 1
        if not last and distance < WAYPOINT_RADIUS:
            del self._waypoints[0]
        arrived = last and distance < ARRIVAL_RADIUS
        over = arrived or uprightness(state) < 0 or self.steps >= self._step_limit
        return state, 0.0, False, bool(over), {}


def _walk(maze: Maze, rows: int, noise: float, seed: int) -> Dataset:
    explorers = Explorers(lambda: Errand(maze), ANTS, seed)
    walker, random = Walker(), np.random.default_rng(seed)

    def policy(states: np.ndarray) -> np.ndarray:
        pairs = zip(states, explorers.envs, strict=True)
        actions = walker(np.stack([senses(state, env.bearing()) for state, env in pairs]))
        return np.clip(actions + random.normal(0, noise, actions.shape), -1, 1).astype(np.float32)

    try:
        return record(explorers, policy, -(-rows // ANTS), "generated").select(slice(rows))
    finally:
        explorers.close()


def play_data(maze: str, transitions: int, noise: float, seed: int) -> Dataset:
    """Reads the data from the cache, walking the maze for the shards that are missing."""
    walker = hashlib.sha256(WEIGHTS.read_bytes()).hexdigest()
    recipe = {"maze": maze, "noise": noise, "seed": seed, "walker": walker, "revision": 1}
    folder, shards = recipe_folder(f"antmaze-{maze}", recipe), []
    with tqdm(total=transitions, desc="Walking the maze", unit="row", delay=2) as bar:
        for index, start in enumerate(range(0, transitions, SHARD_ROWS)):
            rows = min(SHARD_ROWS, transitions - start)
            shard_seed = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
            make = functools.partial(_walk, MAZES[maze], rows, noise, shard_seed)
            shards.append(cached(folder / f"{index:05d}-{rows}.npz", make))
            bar.update(rows)
    return dataclasses.replace(concatenate(shards), source=f"generated data in {folder}")
