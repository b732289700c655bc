"""Rebuilds every table and picture of the README and the docs from this folder: `make results`.

A page marks a table with `<!-- results: NAME ARGUMENTS -->` and `<!-- end -->`.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from cds_jax.analysis.figures import draw_maze, draw_weights, new_figure
from cds_jax.domains.antmaze.maze import MAZES
from results.added_task import added_task
from results.bed.tables import bed_trials, bed_tuning, bed_verdicts
from results.cameras import cameras
from results.choices import choices
from results.curves import time_to_score
from results.defaults import defaults
from results.estimate_cost import estimate_cost
from results.gpu import gpu_runs, gpu_scores, gpu_updates
from results.needles.tables import needles, needles_with, rankings
from results.plans import plans
from results.real_video import real_video
from results.reference import settings
from results.store import FOLDER, read
from results.tables import TABLES

PAGES = [FOLDER.parent / "README.md", *sorted(FOLDER.parent.glob("docs/*.md"))]
BUILDERS: dict[str, Any] = TABLES | {
    x.__name__: x
    for x in (
        added_task,
        bed_trials,
        bed_tuning,
        bed_verdicts,
        cameras,
        choices,
        defaults,
        estimate_cost,
        gpu_runs,
        gpu_scores,
        gpu_updates,
        needles,
        needles_with,
        plans,
        rankings,
        real_video,
        settings,
        time_to_score,
    )
}


def rebuilt(page: Path) -> str:
    def table(marked: re.Match) -> str:
        name, *arguments = marked[1].split()
        return f"<!-- results: {marked[1]} -->\n\n{BUILDERS[name](*arguments)}\n<!-- end -->"

    pattern = r"^<!-- results: (.*?) -->$.*?^<!-- end -->"
    return re.sub(pattern, table, page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def draw_maze_weights(path: Path) -> None:
    squares, figure = read("maze", experiment="antmaze", rule="cds"), new_figure(9, 3)
    tasks = dict.fromkeys(square["task"] for square in squares)
    for goal, (task, axes) in enumerate(zip(tasks, figure.subplots(1, len(tasks)), strict=True)):
        own = np.array([[s["x"], s["y"], s["weight"]] for s in squares if s["task"] == task], float)
        colours = draw_weights(axes, own[:, :2], own[:, 2])
        draw_maze(axes, MAZES["medium"], goal)
        axes.set_title(task, size=11)
    figure.colorbar(colours, ax=figure.axes, shrink=0.8, label="weight of a borrowed transition")
    figure.savefig(path, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rebuilt(page), encoding="utf-8")
    draw_maze_weights(FOLDER.parent / "docs" / "maze-weights.png")
