"""Twelve policies for a domain, and the episodes that they really play. Both are kept in a folder.

python -m results.bed.policies FILES FOLDER DOMAIN...

FILES holds the logs that other people's tools wrote. Called again, it resumes.
"""

import dataclasses
import sys
from pathlib import Path
from typing import Any, cast

import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.data.episodes import episode_lengths
from cds_jax.evaluation.policy import restore_policy
from results.bed.domains import DOMAINS, Domain

DISCOUNT, TRIALS = 0.99, 40  # So many of a policy's episodes are kept whole.
# By name: the run, the share of its updates, and the noise and the bias that spoil its actions.
POLICIES = {
    "trained": ("default", 1.0, 0.0, 0.0),
    "early": ("default", 0.3, 0.0, 0.0),
    "earliest": ("default", 0.1, 0.0, 0.0),
    "noisy": ("default", 1.0, 0.5, 0.0),
    "noisier": ("default", 1.0, 1.5, 0.0),
    "biased up": ("default", 1.0, 0.0, 0.4),
    "biased down": ("default", 1.0, 0.0, -1.0),
    "clone": ("clone", 1.0, 0.0, 0.0),
    "early clone": ("clone", 0.1, 0.0, 0.0),
    "noisy clone": ("clone", 1.0, 0.7, 0.0),
    "clone biased up": ("clone", 1.0, 0.0, 0.7),
    "clone biased down": ("clone", 1.0, 0.0, -0.3),
}


class Spoiled(cds.Policy):
    """Noise and bias are in usual changes of a logged action. A choice slips by 0.3 times them."""

    def __init__(self, policy: cds.Policy, log: cds.Dataset, noise: float, bias: float) -> None:
        super().__init__(policy.record, policy.step, policy.state)
        self.noise, self.bias, self.random = noise, bias, np.random.default_rng(0)
        self.usual = np.diff(log.actions, axis=0)[~log.episode_ends[:-1]].std(axis=0)
        self.range = log.actions.min(axis=0), log.actions.max(axis=0)
        columns = range(len(self.usual))
        self.is_choice = np.isin(columns, [*log.discrete_actions, *log.integer_actions])

    def plan(self, observation: Any, task: Any = None, noise: Any = None, warn: bool = True) -> Any:
        chunks = super().plan(observation, task, noise, warn=False)
        x, (low, high) = chunks.reshape(-1, len(self.usual)), self.range
        amounts = x + self.usual * self.random.normal(self.bias, self.noise, x.shape)
        drawn = np.floor(self.random.uniform(low, high + 1, x.shape))
        wrong = drawn if self.noise else high if self.bias > 0 else low
        slips = self.random.random(x.shape) < 0.3 * (self.noise + abs(self.bias))
        spoiled = np.where(self.is_choice, np.where(slips, wrong, x), amounts.clip(low, high))
        return spoiled.astype(chunks.dtype).reshape(chunks.shape)


def policy_of(domain: Domain, name: str, folder: Path) -> cds.Policy:
    run, share, noise, bias = POLICIES[name]
    if not (folder / run / "summary.json").exists():
        changes = {"steps": domain.updates, "network.hidden": (domain.width,) * 2}
        changes |= {"checkpoint.every": domain.updates // 10, "checkpoint.keep": 10}
        changes |= {"eval.every": 0, "eval.estimate": False, "data.held_out": 0.0}
        config = update(
            cds.default_config(), changes | {"learner": "bc" if run == "clone" else "iql"}
        )
        pool = domain.pool if run == "default" else None
        cds.train([domain.task], config, folder / run, pool=pool)
    policy = restore_policy(folder / run, round(share * domain.updates))
    return Spoiled(policy, cast(cds.Dataset, domain.task.data), noise, bias)


def returns_of(rewards: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each episode, given the weight of each step."""
    episodes = np.split(rewards, np.flatnonzero(ends)[:-1] + 1)
    return np.array([x[: len(weights)] @ weights[: len(x)] for x in episodes])


def step_weights(domain: Domain) -> np.ndarray:
    """Where no logged episode ends by itself, a policy gets as much time as the log took."""
    log, steps = cast(cds.Dataset, domain.task.data), np.arange(domain.steps)
    lasting = (episode_lengths(log.episode_ends) > steps[:, None]).mean(axis=1)
    is_timed = not (log.terminals.any() or domain.task.terminal)
    return DISCOUNT**steps * (lasting if is_timed else 1)


def behaviour_returns(domain: Domain) -> np.ndarray:
    if domain.operated:
        simulator: Any = domain.simulator(4 * domain.rollouts, 1)
        rows = simulator.play(simulator.operator(), domain.steps)
        ends = rows["terminals"] | rows["timeouts"]
        return returns_of(rows["rewards"], ends, step_weights(domain))
    log, task = cast(cds.Dataset, domain.task.data), domain.task
    row = log.observations, log.actions, log.next_observations
    rewards = task.label("reward", *row) if task.reward else cast(np.ndarray, log.rewards)
    ended = task.label("terminal", *row) if task.terminal else log.terminals
    before = np.cumsum(ended) - ended
    alive = before == before[np.roll(log.episode_ends, 1)][log.episode_ids]
    return returns_of(rewards * alive, log.episode_ends, DISCOUNT ** np.arange(domain.steps))


def played(domain: Domain, name: str, folder: Path) -> tuple[np.ndarray, cds.Dataset]:
    """A policy's true returns, and the first of those episodes."""
    if not (path := folder / f"{name}.npz").exists():
        policy, parts = policy_of(domain, name, folder), []
        for seed in range(1, 1 + domain.rollouts // domain.at_once):
            simulator = domain.simulator(domain.at_once, seed)
            parts.append(simulator.play(policy.controller("task", seed), domain.steps))
        rows = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        ends = rows["terminals"] | rows["timeouts"]
        kept: dict = {key: x[: np.flatnonzero(ends)[TRIALS - 1] + 1] for key, x in rows.items()}
        kept["returns"] = returns_of(rows["rewards"], ends, step_weights(domain))
        np.savez(folder / "unfinished.npz", **kept)
        (folder / "unfinished.npz").rename(path)
    stored = dict(np.load(path))
    returns, log = stored.pop("returns"), cast(cds.Dataset, domain.task.data)
    episodes = cds.load_dataset(stored, discrete=list(log.discrete_actions))
    return returns, dataclasses.replace(episodes, source=name)


if __name__ == "__main__":
    for name in sys.argv[3:]:
        domain = DOMAINS[name](Path(sys.argv[1]))
        for label in POLICIES:
            print(
                name, label, played(domain, label, Path(sys.argv[2]) / name)[0].mean(), flush=True
            )
