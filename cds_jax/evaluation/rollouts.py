"""Episodes of a policy in a task's environment, many at a time."""

import contextlib
import dataclasses
import gc
import zlib
from collections.abc import Callable, Mapping, Sequence

import gymnasium
import numpy as np

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.cameras import Shape
from cds_jax.data.dataset import Layout, Sizes
from cds_jax.data.layout import split_observation
from cds_jax.data.task import LARGEST_REWARD, Task
from cds_jax.domains.simulation import Workers
from cds_jax.errors import CdsError
from cds_jax.evaluation.action_space import FlatSpace, as_action, flat_space
from cds_jax.evaluation.policy import Policy

ENVIRONMENTS_AT_ONCE = 25

# Called after every step with the environments that took it. It may raise, to abandon the rollout.
Watcher = Callable[[Sequence[gymnasium.Env]], None]


@dataclasses.dataclass(frozen=True)
class EvalSettings:
    every: int = setting(10_000, "The updates between evaluations, or 0 for one.", NON_NEGATIVE)
    episodes: int = setting(10, "The episodes for each task in an evaluation.", NON_NEGATIVE)
    max_steps: int = setting(10_000, "Ends an episode that has no time limit.", POSITIVE)
    estimate: bool | None = setting(
        None,
        "Ends the run with an off-policy estimate. By default a run of 10,000 updates or more "
        "does so if a task has no environment.",
    )


@dataclasses.dataclass
class Episode:
    """`success` is whether any step reported it, or None if the environment never says."""

    total_reward: float = 0.0
    success: bool | None = None
    steps: int = 0
    rewards: list[float] = dataclasses.field(default_factory=list)
    terminated: bool = False  # Otherwise a time limit ended it.


def check_env(
    name: str, env: gymnasium.Env, logged_sizes: Sizes, layout: Layout, cameras: Mapping[str, Shape]
) -> FlatSpace:
    """Refuses an environment that does not fit the data, and returns its action space."""
    where = f"The environment of task {name!r}"
    try:
        space = flat_space(env.action_space)
    except CdsError as error:
        raise CdsError(f"{where} cannot be used. {error}") from error
    try:
        state = split_observation(env.observation_space.sample(), layout, cameras).state
    except CdsError as error:
        raise CdsError(f"{where} gives observations unlike the data's. {error}") from error
    sizes = {
        "observations": (np.size(state), logged_sizes[0]),
        "actions": (len(space.low), logged_sizes[1]),
    }
    for field, (found, logged) in sizes.items():
        if found != logged:
            raise CdsError(f"{where} has {field} {found} wide, but the data's are {logged} wide.")
    return space


def episode_seeds(seed: int, task: str, episodes: int, fresh: bool = False) -> list[int]:
    """They depend on the task's name alone, not on its place among the others.

    `fresh` ones are not those that training plays, and so have had no part in any choice.
    """
    entropy = [seed, zlib.crc32(task.encode()), *[1] * fresh]
    return np.random.SeedSequence(entropy).generate_state(episodes).tolist()


def _play(
    policy: Policy,
    task: Task,
    envs: Sequence[gymnasium.Env],
    seeds: Sequence[int],
    workers: Workers,
    watch: Watcher | None,
) -> list[Episode]:
    """One episode for each seed, side by side."""
    latest = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=False)]
    episodes, running = [Episode() for _ in seeds], list(range(len(seeds)))
    space, act = envs[0].action_space, policy.controller(task.name, seeds)
    low, high, _ = flat_space(space)
    while running:
        observations = policy.batch(latest)
        # The policy knows the bounds only of the environment that it was trained beside.
        actions = act(observations).astype(np.float32).reshape(len(seeds), -1).clip(low, high)
        moves = [(envs[i], as_action(space, actions[i])) for i in running]
        results = workers.each(lambda move: move[0].step(move[1]), moves)
        outcomes, rewards, terminals, timeouts, infos = zip(*results, strict=True)
        gains, ended = np.ravel(rewards), np.ravel(terminals).astype(bool)
        if task.reward or task.terminal:
            before, after = map(policy.flatten, (observations, policy.batch(outcomes)))
            rows = before[running], actions[running], after
            gains = task.label("reward", *rows) if task.reward else gains
            ended |= task.label("terminal", *rows) if task.terminal else False
        for i, outcome, gain, end, info in zip(running, outcomes, gains, ended, infos, strict=True):
            if not abs(float(gain)) <= LARGEST_REWARD:
                raise CdsError(
                    f"The environment of task {task.name!r} gave the reward {gain}. It must give "
                    f"finite numbers of size {LARGEST_REWARD:g} at most."
                )
            latest[i] = outcome
            episodes[i].rewards.append(float(gain))
            episodes[i].terminated = bool(end)
            episodes[i].total_reward += float(gain)
            episodes[i].steps += 1
            success = info.get("success", info.get("is_success"))
            if success is not None:
                episodes[i].success = bool(episodes[i].success or success)
        if watch:
            watch([envs[i] for i in running])
        ended |= np.ravel(timeouts).astype(bool)
        ended |= episodes[running[0]].steps >= policy.record.config.eval.max_steps
        running = [i for i, over in zip(running, ended, strict=True) if not over]
    return episodes


def roll_out(
    policy: Policy,
    task: Task,
    seeds: Sequence[int],
    watch: Watcher | None = None,
    render: bool = False,
) -> list[Episode]:
    """Plays an episode from each seed. A task's reward function, if any, overrules the env's.

    Environments are stepped on this thread unless their metadata has a true "thread_safe".
    Its "copies" limits how many are made.
    """
    # An earlier environment's OpenGL buffers, if freed later, would take the new one's with them.
    gc.collect()
    with contextlib.ExitStack() as stack:
        envs = [stack.enter_context(task.make_env(render))]
        record = policy.record
        check_env(task.name, envs[0], record.sizes, record.observation_layout, record.cameras)
        is_safe = envs[0].metadata.get("thread_safe", False)
        # A thread has one OpenGL context at a time, and Gymnasium's cameras do not switch it.
        has_camera = bool(record.cameras or envs[0].render_mode)
        copies = envs[0].metadata.get("copies", ENVIRONMENTS_AT_ONCE)
        count = 1 if has_camera and not is_safe else min(len(seeds), copies)
        envs += [stack.enter_context(task.make_env(render)) for _ in range(count - 1)]
        workers = stack.enter_context(Workers(None if is_safe else 1))
        return [
            episode
            for start in range(0, len(seeds), count)
            for episode in _play(policy, task, envs, seeds[start : start + count], workers, watch)
        ]
