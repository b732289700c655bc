"""The behaviour in OGBench's datasets. Each function plays one episode and yields its steps."""

import functools
import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

Step = tuple[np.ndarray, np.ndarray]  # An observation, and the action taken in it.

MAZE_NOISE, STITCH_CELLS = 0.5, 4
PLAN_NOISE = {"noise": 0.1, "noise_smoothing": 0.5}
# An episode draws from this range how often a cube's target is the top of another.
STACKING = {"single": (0, 0), "double": (0, 0.25), "triple": (0.05, 0.35), "quadruple": (0.1, 0.5)}


def _any_of(cells: np.ndarray) -> tuple[int, ...]:
    return tuple(cells[np.random.randint(len(cells))].tolist())


def junctions(walls: np.ndarray) -> np.ndarray:
    """The free cells that are not the middle of a straight corridor, [cells, 2]."""
    up, down, left, right = (np.roll(walls, by, axis) for axis in (0, 1) for by in (1, -1))
    corridor = (up == down) & (left == right) & (up != left)
    return np.argwhere((walls == 0) & ~corridor)


def wander(env: Any, behaviour: str, steps: int) -> Iterator[Step]:
    """`navigate` heads for one junction after another; `stitch` for one cell four steps away."""
    maze = env.unwrapped
    start = _any_of(np.argwhere(maze.maze_map == 0))
    targets = junctions(maze.maze_map)
    if behaviour == "stitch":
        _, path_lengths = maze.get_oracle_subgoal(*[maze.ij_to_xy(start)] * 2)
        targets = np.argwhere(path_lengths == STITCH_CELLS)
    goal = _any_of(targets) if len(targets) else start
    observation, _ = env.reset(
        seed=np.random.randint(2**31), options={"task_info": {"init_ij": start, "goal_ij": goal}}
    )

    @functools.cache  # The oracle searches the whole maze on every call.
    def waypoint(*cells: tuple[int, int]) -> np.ndarray:
        return maze.get_oracle_subgoal(*map(maze.ij_to_xy, cells))[0]

    for _ in range(steps):
        place = maze.get_xy()
        heading = waypoint(maze.xy_to_ij(place), maze.xy_to_ij(maze.cur_goal_xy)) - place
        heading = heading / (np.linalg.norm(heading) + 1e-6)
        action = np.clip(heading + np.random.normal(0, MAZE_NOISE, 2), -1, 1)
        yield observation, action
        observation, *_, info = env.step(action)
        if info["success"] and behaviour == "navigate":
            maze.set_goal(_any_of(targets))


def _plan_oracle(env: Any, name: str, observation: np.ndarray, info: dict) -> Any:
    thing = info["privileged/target_task"]
    module = importlib.import_module(f"ogbench.manipspace.oracles.plan.{thing}_plan")
    options = {"gripper_always_closed": True} if name.startswith("puzzle") else {}
    oracle = getattr(module, f"{thing.title()}PlanOracle")(env=env, **PLAN_NOISE, **options)
    oracle.reset(observation, info)
    return oracle


def _in_view(cube: np.ndarray) -> bool:
    """OGBench discards a scene whose cube leaves the camera's view, unless it is in the drawer."""
    return bool(cube[1] < 0.29 and (cube[1] > -0.3 or 0.06 <= cube[2] <= 0.08))


def play(env: Any, name: str, steps: int) -> Iterator[Step]:
    """Follows noisy plans for one random target after another. A spoilt episode stops short."""
    observation, info = env.reset(seed=np.random.randint(2**31))
    stacking = np.random.uniform(*STACKING.get(name.removeprefix("cube-"), (0.5, 0.5)))
    oracle = _plan_oracle(env, name, observation, info)
    for _ in range(steps):
        if name == "scene" and not _in_view(info["privileged/block_0_pos"]):
            return
        action = np.clip(oracle.select_action(observation, info), -1, 1)
        yield observation, action
        observation, *_, info = env.step(action)
        if oracle.done:
            oracle = _plan_oracle(env, name, *env.unwrapped.set_new_target(p_stack=stacking))
