"""Small plots. They hold no text of the user's: captions and legends are left to the page."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cds_jax.analysis.maze import SQUARE, Path
from cds_jax.errors import import_extra

if TYPE_CHECKING:
    from cds_jax.domains.antmaze.maze import Maze

# Paul Tol's bright and muted schemes, which colour-blind readers can tell apart.
COLOURS = (
    *("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377"),
    *("#888888", "#332288", "#44aa99", "#882255", "#999933"),
)
ARRIVED, LOST, INK = COLOURS[0], COLOURS[1], "#444444"
Curve = Mapping[int, float]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def new_figure(width: float, height: float) -> Any:
    figure = import_extra("matplotlib.figure", "report", "Drawing a report")
    return figure.Figure((width, height), layout="constrained")


def embedded(figure: Any, kind: str = "svg") -> str:
    """The figure as an address that holds it."""
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=200)
    mime = {"svg": "image/svg+xml", "png": "image/png"}[kind]
    return f"data:{mime};base64,{base64.b64encode(file.getvalue()).decode()}"


def plain_axes(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#bbbbbb")
    axes.tick_params(labelsize=9, colors=INK, length=0)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)


def curves(lines: Mapping[str, Sequence[Curve]], top: float | None = None) -> str:
    """For each colour, the mean of its seeds' curves, in a band from the lowest to the highest.

    With `top`, the axis runs from 0 to there.
    """
    figure = new_figure(3.2, 2.1)
    axes = figure.subplots()
    for shade, seeds in lines.items():
        steps = sorted(set.intersection(*map(set, seeds)))
        values = np.array([[curve[step] for step in steps] for curve in seeds])
        axes.plot(steps, values.mean(axis=0), color=shade, marker="o" * (len(steps) < 8), ms=4)
        axes.fill_between(steps, values.min(axis=0), values.max(axis=0), fc=shade, alpha=0.15)
    plain_axes(axes)
    axes.set_xlim(left=0)
    axes.locator_params(nbins=4)
    axes.xaxis.set_major_formatter(lambda x, _: f"{x / 1000:g}k" if x >= 1000 else f"{x:g}")
    axes.set_xlabel("step", size=9, color=INK)
    if top:
        axes.set_ylim(-0.03 * top, 1.03 * top)
    return embedded(figure)


def traces(lines: Mapping[str, Sequence[float]]) -> str:
    """For each colour, an action over the steps of an episode."""
    figure = new_figure(3.2, 2.1)
    axes = figure.subplots()
    for shade, values in lines.items():
        axes.plot(values, color=shade, lw=1)
    plain_axes(axes)
    axes.locator_params(nbins=4)
    axes.set_xlabel("step of the episode", size=9, color=INK)
    return embedded(figure)


def draw_maze(axes: Any, maze: "Maze", goal: int) -> None:
    from cds_jax.domains.antmaze.maze import CELL_WIDTH, centre

    walls = np.array([[kind == "#" for kind in row] for row in maze.rows])
    edges = (CELL_WIDTH * (np.arange(count + 1) - 1.5) for count in walls.shape[::-1])
    axes.pcolormesh(*edges, np.where(walls, 0.2, np.nan), cmap="Greys", vmin=0, vmax=1, zorder=2)
    axes.plot(*centre(maze.start), "o", color="white", mec="black", zorder=4)
    axes.plot(*centre(maze.goals[goal]), "X", color="#dd0000", mec="white", ms=11, zorder=4)
    axes.set_aspect("equal")
    axes.invert_yaxis()  # As the maps in the docs are printed.
    axes.set_axis_off()


def draw_weights(axes: Any, centres: np.ndarray, weights: np.ndarray) -> Any:
    places = np.rint((centres - centres.min(axis=0)) / SQUARE).astype(int)
    grid = np.full(places.max(axis=0) + 1, np.nan)
    grid[tuple(places.T)] = weights
    lows = centres.min(axis=0) - SQUARE / 2
    edges = (low + SQUARE * np.arange(n + 1) for low, n in zip(lows, grid.shape, strict=True))
    return axes.pcolormesh(*edges, grid.T, vmin=0, vmax=1)


def weight_map(maze: "Maze", goal: int, centres: np.ndarray, weights: np.ndarray) -> str:
    figure = new_figure(3.2, 2.6)
    axes = figure.subplots()
    bar = figure.colorbar(draw_weights(axes, centres, weights), shrink=0.8, ticks=(0, 0.5, 1))
    bar.ax.tick_params(labelsize=9)
    draw_maze(axes, maze, goal)
    return embedded(figure, "png")


def path_map(maze: "Maze", goal: int, paths: Sequence[Path]) -> str:
    figure = new_figure(3.2, 2.6)
    axes = figure.subplots()
    for path in paths:
        axes.plot(*path.points.T, color=ARRIVED if path.success else LOST, lw=1, zorder=3)
    draw_maze(axes, maze, goal)
    return embedded(figure, "png")
