"""Gymnasium's two-link arm, whose target moves every half second, and two pools of its logs."""

from collections.abc import Iterator
from typing import Any, cast

import gymnasium
import numpy as np

import cds_jax as cds
from cds_jax.data.dataset import concatenate
from cds_jax.domains.collection.explorers import record_episodes
from results.needles.needle import Needle, kept, shuffled

LEG, LEGS, LINKS, NEAR = 25, 10, (0.1, 0.11), 0.02
STEPS, OWN, EPISODES = LEG * LEGS, 2, 400
# From the commands that a machine logs to the torques at its joints.
WIRINGS = np.array([[[-1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], np.float32)


def reward(_: Any, __: Any, outcomes: np.ndarray) -> np.ndarray:
    return np.linalg.norm(outcomes[..., -2:], axis=-1) < NEAR


def _place(random: np.random.Generator) -> np.ndarray:
    angle = random.uniform(-np.pi, np.pi)
    return random.uniform(0.07, 0.19) * np.array([np.cos(angle), np.sin(angle)])


class Arm(gymnasium.Wrapper):
    """Pays 1 for each step that ends near the target."""

    def __init__(self, wiring: np.ndarray | None = None) -> None:
        super().__init__(gymnasium.make("Reacher-v5", max_episode_steps=STEPS))
        self.wiring, self.steps = np.eye(2, dtype=np.float32) if wiring is None else wiring, 0

    def _move_target(self) -> np.ndarray:
        arm = cast(Any, self.unwrapped)
        arm.set_state(np.append(arm.data.qpos[:2], _place(self.np_random)), arm.data.qvel.copy())
        return arm._get_obs()

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        self.env.reset(**options)
        self.steps = 0
        return self._move_target(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        outcome, _, _, truncated, _ = self.env.step(self.wiring @ action)
        self.steps += 1
        outcome = outcome if self.steps % LEG else self._move_target()
        return outcome, float(reward(None, None, outcome)), False, truncated, {}


def _torques(observation: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Inverse kinematics, and a PD controller at each joint."""
    upper, lower = LINKS
    elbow = np.arccos((place @ place - upper**2 - lower**2) / (2 * upper * lower))
    offset = np.arctan2(lower * np.sin(elbow), upper + lower * np.cos(elbow))
    wanted = np.array([np.arctan2(place[1], place[0]) - offset, elbow])
    errors = wanted - np.arctan2(observation[2:4], observation[:2])
    errors[0] = (errors[0] + np.pi) % (2 * np.pi) - np.pi
    return errors - 0.12 * observation[6:8]


def _log(attends: np.ndarray, seed: int, wiring: np.ndarray | None = None) -> cds.Dataset:
    """On a leg for which `attends` is False, the operator drives to some other place."""
    random, env = np.random.default_rng(seed), Arm(wiring)
    aims: Iterator[np.ndarray | None] = (
        aim for flag in attends.flat for aim in [None if flag else _place(random)] * LEG
    )

    def operator(observations: np.ndarray) -> np.ndarray:
        seen, aim = observations[0], next(aims)
        torques = _torques(seen, seen[4:6] if aim is None else aim) + random.normal(0, 0.05, 2)
        return (np.clip(torques, -1, 1) @ env.wiring)[None].astype(np.float32)

    return record_episodes(env, operator, attends.size * LEG, seed)


def _attentive(episodes: int, seed: int, wiring: np.ndarray | None = None) -> cds.Dataset:
    return _log(np.ones((episodes, LEGS), bool), seed, wiring)


def _task(seed: int) -> cds.Task:
    return cds.Task("reach", _attentive(OWN, 10 * seed), reward=reward, env=Arm)


def machines(seed: int) -> Needle:
    """Nine logs in ten are of machines that work as well, but whose motors are wired otherwise."""

    def others() -> cds.Dataset:
        share = EPISODES * 3 // 10
        return concatenate([_attentive(share, 10 * seed + i, x) for i, x in enumerate(WIRINGS, 2)])

    good = _attentive(EPISODES // 10, 10 * seed + 1)
    return Needle(_task(seed), *shuffled(good, kept("machines", seed, others)))


def lapses(seed: int) -> Needle:
    """In each episode of the pool, the operator heeds only one target of the ten."""
    attends = np.random.default_rng(seed).integers(LEGS, size=(EPISODES, 1)) == np.arange(LEGS)
    pool = kept("lapses", seed, lambda: _log(attends, 10 * seed + 1))
    return Needle(_task(seed), pool, np.repeat(attends, LEG))
