"""D4RL's maze layouts, their coordinates and the shortest routes through them."""

import collections
import dataclasses
import functools

import numpy as np

Cell = tuple[int, int]

CELL_WIDTH = 4.0
WALL_HEIGHT = 2.0
GOAL_RADIUS = 0.5


def centre(cell: Cell) -> np.ndarray:
    """The (x, y) of a (row, column)."""
    return CELL_WIDTH * (np.array([cell[1], cell[0]]) - 1.0)


def cell_at(position: np.ndarray) -> Cell:
    return round(float(position[1]) / CELL_WIDTH) + 1, round(float(position[0]) / CELL_WIDTH) + 1


@dataclasses.dataclass(frozen=True)
class Maze:
    """Rows of `#` for a wall, `.` for floor, `S` for the start and `G` for a goal."""

    rows: tuple[str, ...]

    def cells(self, kinds: str = ".SG") -> list[Cell]:
        return [
            (row, column)
            for row, line in enumerate(self.rows)
            for column, kind in enumerate(line)
            if kind in kinds
        ]

    @property
    def start(self) -> Cell:
        return self.cells("S")[0]

    @property
    def goals(self) -> list[Cell]:
        return self.cells("G")

    def routes(self, origin: Cell, destination: Cell) -> list[list[Cell]]:
        """All shortest routes, with both ends."""
        if origin == destination:
            return [[origin]]
        distances = _distances(self, destination)
        return [
            [origin, *rest]
            for cell in _neighbours(origin)
            if distances.get(cell) == distances[origin] - 1
            for rest in self.routes(cell, destination)
        ]


def _neighbours(cell: Cell) -> list[Cell]:
    row, column = cell
    return [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]


@functools.cache
def _distances(maze: Maze, destination: Cell) -> dict[Cell, int]:
    floor, distances, queue = set(maze.cells()), {destination: 0}, collections.deque([destination])
    while queue:
        cell = queue.popleft()
        for neighbour in _neighbours(cell):
            if neighbour in floor and neighbour not in distances:
                distances[neighbour] = distances[cell] + 1
                queue.append(neighbour)
    return distances


MAZES = {
    "medium": Maze(
        (
            "########",
            "#S.##..#",
            "#..#..G#",
            "##...###",
            "#..#...#",
            "#G#..#.#",
            "#...#G.#",
            "########",
        )
    ),
    "large": Maze(
        (
            "############",
            "#S...#G....#",
            "#.##.#.#.#.#",
            "#....G.#..G#",
            "#.####.###.#",
            "#.G#.#.....#",
            "##.#.#.#.###",
            "#..#G.G#.G.#",
            "############",
        )
    ),
}
