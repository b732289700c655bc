"""Small problems whose answers are known. This is also a config file, for the launchers."""

import gymnasium
import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.config.presets import tie_to_rule

GOALS = {"left": -0.5, "right": 0.5}
EPISODE_STEPS, SPEED = 10, 0.1  # Actions lie in [-2, 2].


class Line(gymnasium.Env):
    """A point on a line. Its own reward is 0: tasks bring theirs."""

    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012

    def __init__(self, render_mode=None):
        self.render_mode = render_mode
        self.observation_space = gymnasium.spaces.Box(-1, 1, (1,))
        self.action_space = gymnasium.spaces.Box(-2, 2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-1, 1, 1).astype(np.float32), 0
        return self.x, {}

    def step(self, action):
        self.x, self.steps = np.clip(self.x + SPEED * action, -1, 1), self.steps + 1
        return self.x, 0.0, False, self.steps == EPISODE_STEPS, {}

    def render(self):
        image = np.zeros((16, 64, 3), np.uint8)
        image[:, int(31.5 * (self.x[0] + 1))] = 255
        return image


def random_walks(seed, episodes=200):
    random = np.random.default_rng(seed)
    actions = random.uniform(-2, 2, (episodes, EPISODE_STEPS, 1))
    path = [random.uniform(-1, 1, (episodes, 1))]
    for step in range(EPISODE_STEPS):
        path.append(np.clip(path[-1] + SPEED * actions[:, step], -1, 1))
    path = np.stack(path, axis=1)
    return {
        "observations": path[:, :-1].reshape(-1, 1),
        "actions": actions.reshape(-1, 1),
        "next_observations": path[:, 1:].reshape(-1, 1),
        "terminals": np.zeros(episodes * EPISODE_STEPS, bool),
        "timeouts": np.arange(1, episodes * EPISODE_STEPS + 1) % EPISODE_STEPS == 0,
    }


def line_tasks(env=Line):
    def task(seed, name):
        def reward(observations, actions, next_observations):
            return -abs(next_observations[:, 0] - GOALS[name])

        return cds.Task(name, random_walks(seed), reward, env=env, skill="reach")

    return [task(seed, name) for seed, name in enumerate(GOALS)]


def line_return(policy, name):
    """The mean return from evenly spread starts. `policy` maps states [rows, 1] to actions."""
    x, total = np.linspace(-1, 1, 41)[:, None], 0.0
    for _ in range(EPISODE_STEPS):
        x = np.clip(x + SPEED * policy(x), -1, 1)
        total -= abs(x - GOALS[name]).mean()
    return total


def share_of_best(policy, name):
    """0 for standing still, 1 for heading to the goal at full speed, which is the best."""
    idle = line_return(np.zeros_like, name)
    best = line_return(lambda x: np.clip((GOALS[name] - x) / SPEED, -2, 2), name)
    return (line_return(lambda x: policy(x, name), name) - idle) / (best - idle)


TINY = {
    "steps": 20,
    # A run would choose these three by its length, which tests of resuming change.
    "final_rate_share": 1.0,
    "iql.inverse_temperature": 3.0,
    "iql.normalize_advantages": True,
    "batch_size": 16,
    "backup_steps": 1,
    "network.hidden": (8, 8),
    "network.layer_norm": False,
    "cql.proposals": 2,
    "cql.lagrange_target": 1.0,
    "cql.cloning_steps": 4,
    "brac.cloning_steps": 4,
    "sharing.rule": "cds",
    "sharing.own_weight_chance": 0.5,
    "eval.every": 10,
    "eval.episodes": 2,
    "checkpoint.every": 5,
    "log.every": 5,
}

LEARNING = {
    "steps": 1_600,
    "final_rate_share": 0.1,
    "batch_size": 64,
    "discount": 0.8,
    "target_rate": 0.05,
    "backup_steps": 1,
    "network.hidden": (32, 32),
    "network.layer_norm": False,
    "eval.episodes": 0,
    "cql.proposals": 4,
    "cql.penalty_weight": 0.1,
    "iql.inverse_temperature": 10.0,
    "cql.initial_entropy_weight": 0.1,
    "brac.cloning_steps": 200,
    "brac.alpha": 0.1,
    **{f"{x}.{y}_rate": 3e-3 for x in ("cql", "iql", "brac") for y in ("actor", "critic")},
}


def make_config(base, **changes):
    """In the names of `changes`, a double underscore is a dot."""
    dotted = {name.replace("__", "."): value for name, value in changes.items()}
    return update(tie_to_rule(update(cds.default_config(), base)), dotted)


def tiny(**changes):
    return make_config(TINY, **changes)


def get_config():
    return tiny()


def get_tasks(config):
    return line_tasks()
