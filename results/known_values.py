"""Sets estimates beside the true values of small problems, to measure their intervals' coverage.

python -m results.known_values SEED [SEED ...]
"""

import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import cds_jax as cds
from cds_jax.installation import commit
from results.store import Record, grouped, read, replace
from results.tables import text_table

DISCOUNTS, EPISODES, STEPS, ROLLOUTS = (0.9, 0.99), 300, 30, 4_000
GAINS = 0.3, 1.0, 3.0  # Each policy steers with its gain to a random place, or the last to 0.6.


class Problem(NamedTuple):
    """A point in [-1, 1] on each axis that is paid for being near 0.6, or pays until it is past."""

    axes: int = 1
    noise: float = 0.0
    ends: bool = False
    inertia: bool = False  # The second axis is then the speed along the first.
    switches: bool = False  # Actions are then rounded at random to -1, 0 or 1.

    def allowed(self, actions: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.floor(actions + random.random(actions.shape)) if self.switches else actions

    def step(self, x: np.ndarray, action: np.ndarray, random: np.random.Generator) -> np.ndarray:
        change = np.hstack([x[:, 1:], action - x[:, 1:]]) if self.inertia else action
        return np.clip(x + 0.2 * change + random.normal(0, self.noise, x.shape), -1, 1)

    def reward(self, x: np.ndarray, action: np.ndarray, after: np.ndarray) -> np.ndarray:
        distances = np.abs(after[:, : action.shape[1]] - 0.6).mean(axis=1)
        return -np.ones(len(x)) if self.ends else -distances

    def terminal(self, x: np.ndarray, action: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self.ends & (after[:, 0] > 0.6)

    def play(self, policy: Callable, count: int, steps: int, seed: int) -> list[np.ndarray]:
        """Observations, actions and outcomes, [count * steps, size]."""
        random = np.random.default_rng(seed)
        path, actions = [random.uniform(-0.9, 0.5, (count, self.axes))], []
        for _ in range(steps):
            actions.append(policy(path[-1][:, : self.axes - self.inertia]))
            path.append(self.step(path[-1], actions[-1], random))
        return [np.stack(x, 1).reshape(count * steps, -1) for x in (path[:-1], actions, path[1:])]

    def value(self, policy: Callable, discount: float) -> float:
        steps = round(8 / (1 - discount))
        rows = self.play(policy, ROLLOUTS, steps, seed=1_000)
        ended = self.terminal(*rows).reshape(-1, steps)
        rewards = self.reward(*rows).reshape(-1, steps) * (np.cumsum(ended, axis=1) == ended)
        return float(np.mean(rewards @ discount ** np.arange(steps)))


PROBLEMS = {
    "line": Problem(),
    "noisy line": Problem(noise=0.1),
    "line with a goal": Problem(noise=0.05, ends=True),
    "plane": Problem(axes=2, noise=0.03),
    "mass": Problem(axes=2, noise=0.03, inertia=True),
    "line with a switch": Problem(noise=0.05, switches=True),
}


def measure(problem: Problem, discount: float, seed: int) -> Iterator[Record]:
    random = np.random.default_rng(seed)

    def behaviour(x: np.ndarray) -> np.ndarray:
        return problem.allowed(random.uniform(-1, 1, x.shape), random)

    rows = problem.play(behaviour, EPISODES, STEPS, seed + 100)
    log = dict(zip(("obs", "actions", "next_obs"), rows, strict=True))
    log["timeouts"] = np.arange(EPISODES * STEPS) % STEPS == STEPS - 1
    places = {str(gain): random.uniform(0.65 if problem.ends else -0.5, 0.9) for gain in GAINS}
    places[str(GAINS[-1])] = 0.9 if problem.ends else 0.6

    def policy(x: np.ndarray, name: str) -> np.ndarray:
        seen = x[:, : problem.axes - problem.inertia]
        return problem.allowed(np.clip(float(name) * (places[name] - seen), -0.9, 0.9), random)

    tasks = [cds.Task(name, log, problem.reward, problem.terminal) for name in places]
    for name, own in cds.estimate(policy, tasks, discount=discount)["tasks"].items():
        truth = problem.value(lambda x, name=name: policy(x, name), discount)
        figures = zip(
            ("truth", "estimate", "low", "high"),
            (truth, own["value"], *own["interval"]),
            strict=True,
        )
        undoubted = set(own["doubts"]) <= {"unproven"}
        facts = {"policy": name, "undoubted": str(undoubted), "commit": commit()}
        yield facts | {column: f"{figure:.5g}" for column, figure in figures}


def _line(rows: list[Record]) -> list[str]:
    columns = "truth", "estimate", "low", "high"
    kept = [[float(row[x]) for x in columns] for row in rows if row["undoubted"] == "True"]
    truth, value, low, high = np.reshape(kept, (-1, 4)).T
    shares = np.median(abs(value / truth - 1)), np.mean((low <= truth) & (truth <= high))
    return [f"{len(kept)} of {len(rows)}", *(f"{share:.0%}" for share in shares)]


def known_values() -> str:
    groups = grouped("discount", read("known-values"))
    header = "discount", "count", "median error", "coverage"
    return text_table(header, ([name, *_line(rows)] for name, rows in groups.items()))


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        for name, problem in PROBLEMS.items():
            for discount in DISCOUNTS:
                labels = {"experiment": name, "discount": str(discount), "seed": seed}
                replace("known-values", measure(problem, discount, int(seed)), **labels)
