"""CartPole and LunarLander, from logs of operators who range from skilled to hopeless.

cds train --config=results/problems/choices.py --config.choices.env=LunarLander-v3

LunarLander needs Box2D. In each episode a controller with faults of its own is at work, and a
tenth to a half of its actions are random. So the most common action is not always the best.
"""

import functools
from collections.abc import Callable

import gymnasium
import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds

TRANSITIONS = {"CartPole-v1": 50_000, "LunarLander-v3": 100_000}
Operator = Callable[[np.ndarray], int]


def balancer(env: gymnasium.Env, random: np.random.Generator) -> Operator:
    gains = random.normal([0.2, 0.3, 5.0, 0.5], [1.0, 1.0, 5.0, 1.0])
    return lambda observation: int(observation @ gains > 0)


def pilot(env: gymnasium.Env, random: np.random.Generator) -> Operator:
    """Gymnasium's own controller, with sensors that are off."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    errors = random.normal(0, [0.3, 0.1, 0.2, 0.1, 0.1, 0.1, 0, 0])
    return lambda observation: int(heuristic(env, observation + errors))


def operators_log(name: str) -> cds.Dataset:
    env, random, rows = gymnasium.make(name), np.random.default_rng(0), list[tuple]()
    while len(rows) < TRANSITIONS[name]:
        operator = (balancer if name == "CartPole-v1" else pilot)(env, random)
        state, slips, over = env.reset(seed=len(rows))[0], random.uniform(0.1, 0.5), False
        env.action_space.seed(len(rows))
        while not over:
            action = env.action_space.sample() if random.random() < slips else operator(state)
            outcome, reward, terminal, timeout, _ = env.step(action)
            rows.append((state, action, reward, outcome, terminal, timeout))
            state, over = outcome, terminal or timeout
    names = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"
    return cds.load_dataset(dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def get_config() -> ConfigDict:
    config = cds.default_config()
    config.eval.every, config.eval.episodes = 0, 50
    with config.unlocked():
        config.choices = ConfigDict({"env": "CartPole-v1"})
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    name = config.choices.env
    return [cds.Task("play", functools.partial(operators_log, name), env=name)]
