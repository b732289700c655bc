"""Rows that are interleaved, reversed or shuffled, and the rows that an autoreset adds."""

import gymnasium
import numpy as np
import pytest

from cds_jax.data.readers import load_dataset
from cds_jax.errors import CdsError
from tests.collecting import (
    alarms,
    assert_same,
    collect,
    each,
    in_order,
    interleaved,
    says,
    without,
)

seeds = pytest.mark.parametrize("seed", range(3))


def paired(*arguments, **options):
    return without(collect(*arguments, **options), "next_obs")


def taken(log, rows):
    return each(lambda column: column[rows], log)


def said(log):
    """The notes on a log, or why it was refused."""
    try:
        return " ".join(load_dataset(log).notes)
    except CdsError as error:
        return str(error)


def shuffled(log, seed=0):
    return taken(log, np.random.default_rng(seed).permutation(len(log["obs"])))


@seeds
@pytest.mark.parametrize("envs", [2, 3, 8, 50])
@pytest.mark.parametrize("size", [1, 4])
def test_interleaved_environments_are_named_and_separated_on_request(seed, envs, size):
    log = paired(envs, size=size, seed=seed)
    assert_same(load_dataset(interleaved(log), num_envs=envs), load_dataset(in_order(log)))
    assert f"num_envs={envs}." in said(interleaved(log))


def test_interleaved_environments_whose_actions_show_nothing():
    log = paired(6)
    log["action"] = np.random.default_rng(1).normal(size=log["action"].shape)
    assert "num_envs=6" in said(interleaved(log))


def in_turns(log, seed):
    """The environments report in no fixed order. Also returns whose each row is."""
    steps, envs = log["reward"].shape
    owners = np.random.default_rng(seed).permutation(np.arange(steps * envs) % envs)
    times = np.argsort(np.argsort(owners, kind="stable")) % steps
    return taken(log, (times, owners)), owners


@seeds
@pytest.mark.parametrize("counters", [(), ("episode",), ("episode", "step")])
def test_a_column_of_environments_separates_any_turns(seed, counters):
    log = paired(seed=seed)
    ended = log["terminated"] | log["truncated"]
    known = {"episode": np.cumsum(ended, axis=0) - ended, "step": np.indices(ended.shape)[0]}
    mixed, owners = in_turns(log | {name: known[name] for name in counters}, seed)
    assert_same(load_dataset(mixed | {"env_id": owners}), load_dataset(in_order(log)))


@seeds
def test_turns_without_such_a_column_are_named(seed):
    assert says(load_dataset(in_turns(paired(size=3, seed=seed), seed)[0]), "interleaved")


def test_environments_that_take_turns_in_blocks_are_named():
    log = each(lambda x: x.reshape(-1, 10, *x.shape[1:]).swapaxes(1, 2), paired(limit=30))
    assert says(load_dataset(interleaved(interleaved(log))), "last_rows=range(9, 360, 10)")


def test_episodes_that_name_their_environment_keep_their_order():
    log = in_order(paired())
    ended = log["terminated"] | log["truncated"]
    dataset = load_dataset(log | {"env_id": (np.cumsum(ended) - ended) % 2})
    np.testing.assert_array_equal(dataset.observations, load_dataset(log).observations)


@seeds
def test_a_reversed_log_is_named_and_read_backwards_on_request(seed):
    log = in_order(paired(seed=seed))
    backwards = taken(log, slice(None, None, -1))
    with pytest.raises(CdsError, match="newest_first=True"):
        load_dataset(backwards)
    assert_same(load_dataset(backwards, newest_first=True), load_dataset(log))
    assert says(load_dataset(without(backwards, "terminated", "truncated")), "newest_first")


@seeds
@pytest.mark.parametrize("size", [1, 5])
def test_shuffled_rows_are_named(seed, size):
    assert says(load_dataset(shuffled(in_order(paired(size=size, seed=seed)), seed)), "shuffled")


def test_rows_shuffled_within_their_episodes_are_named():
    log = in_order(paired(20, 20, limit=99)) | {"episode": np.arange(400) // 20}
    log["obs"] = np.c_[log["obs"], log["episode"]]
    order = np.argsort(log["episode"] + np.random.default_rng(0).random(400))
    assert says(load_dataset(taken(without(log, "truncated"), order)), "shuffled")


@pytest.mark.parametrize("name", ["step", "timestamp"])
def test_a_running_count_restores_any_order(name):
    log = in_order(paired())
    assert_same(load_dataset(shuffled(log | {name: np.arange(360) / 10})), load_dataset(log))


def test_flags_on_the_row_after_the_ending_are_refused_and_moved_up_on_request():
    log = paired(steps=95)
    log["terminated"][-1] = log["truncated"][-1] = False
    late = {name: np.roll(log[name], 1, axis=0) for name in ("terminated", "truncated")}
    with pytest.raises(CdsError, match="late_flags=True"):
        load_dataset(log | late, time_axis=0)
    assert_same(load_dataset(log | late, time_axis=0, late_flags=True), load_dataset(in_order(log)))


@seeds
@pytest.mark.parametrize("marks", ["flags", "done", "step", "episode", "is_first"])
def test_whole_transitions_keep_their_order_and_their_true_flags(seed, marks):
    log = interleaved(collect(1, 400, seed=seed))
    ended = log["terminated"] | log["truncated"]
    episode = np.cumsum(ended) - ended
    step = np.arange(400) - np.searchsorted(episode, episode)
    known = {"done": ended, "step": step, "episode": episode, "is_first": step == 0}
    log = shuffled(log | ({marks: known[marks]} if marks in known else {}), seed)
    dataset = load_dataset(without(log, "terminated", "truncated") if marks == "done" else log)
    np.testing.assert_array_equal(dataset.observations, log["obs"].astype(np.float32))
    np.testing.assert_array_equal(dataset.terminals, log["terminated"])
    np.testing.assert_array_equal(
        dataset.episode_ends[:-1], (log["terminated"] | log["truncated"])[:-1]
    )
    assert says(dataset, "training follows the chains") and dataset.source_rows is None


@seeds
@pytest.mark.parametrize("envs", [1, 4])
@pytest.mark.parametrize("arrange", [dict, interleaved])
@pytest.mark.parametrize("absent", ["", "next_obs"])
def test_autoreset_rows_are_refused_and_left_out_on_request(seed, envs, arrange, absent):
    log = collect(envs, 150, seed=seed, autoreset=True)
    real = ~log.pop("is_reset")
    saved = arrange(without(log, absent))
    layout = {"time_axis": 0} if arrange is dict else {"num_envs": envs}
    with pytest.raises(CdsError, match="autoreset=True"):
        load_dataset(saved, **layout)
    dataset = load_dataset(saved, **layout, autoreset=True)
    if absent:
        real[-1] &= log["terminated"][-1]
        log["next_obs"][-1] = log["obs"][-1]
    assert_same(dataset, load_dataset(taken(log, real)))
    assert not says(dataset, "goes on")


def test_gymnasiums_own_vector_environment():
    envs = gymnasium.make_vec("Pendulum-v1", 3, "sync", max_episode_steps=30)
    envs.action_space.seed(0)
    observation, rows = envs.reset(seed=0)[0], []
    for _ in range(4 * 31):
        action = envs.action_space.sample()
        after, reward, terminated, truncated, _ = envs.step(action)
        rows.append((observation, action, reward, terminated | truncated))
        observation = after
    columns = map(np.array, zip(*rows, strict=True))
    log = dict(zip(["obs", "action", "reward", "done"], columns, strict=True))
    assert "autoreset=True" in said(log)
    dataset = load_dataset(log, autoreset=True)
    assert np.bincount(dataset.episode_ids).tolist() == [30] * 12
    assert not dataset.terminals.any()


def test_outcomes_that_a_reset_overwrote_are_found_among_interleaved_rows():
    log = collect()
    log["next_obs"][:-1] = log["obs"][1:]
    assert "autoreset='same_step'" in said(interleaved(log))
    dataset = load_dataset(interleaved(log), autoreset="same_step")
    assert abs(dataset.next_observations - dataset.observations).max() < 0.151


def _driven(step, random, rows=600):
    """A trajectory of `step(observation, action, time)` under random actions."""
    actions, observations = random.uniform(-1, 1, rows), [0.5]
    for time, action in enumerate(actions[:-1]):
        observations.append(step(observations[-1], action, time))
    return np.array(observations), actions


CLEAN = {
    "a gait": lambda x, a, t: np.sin(2 * np.pi * t / 12.02),
    "chatter": lambda x, a, t: -0.95 * x + 0.1 * a,
    "no memory": lambda x, a, t: a,
    "a daily cycle": lambda x, a, t: np.sin(2 * np.pi * t / 24) + t / 600 + 0.01 * a,
    "a grid": lambda x, a, t: np.clip(np.round(x + a), -4, 4),
}


@seeds
@pytest.mark.parametrize("system", CLEAN)
def test_unusual_trajectories_raise_no_alarm(seed, system):
    observations, actions = _driven(CLEAN[system], np.random.default_rng(seed))
    dataset = load_dataset({"obs": observations, "action": actions, "episode": np.zeros(600)})
    assert len(dataset) == 599 and not alarms(dataset)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("absent", ["", "next_obs"])
def test_clean_logs_raise_no_alarm(seed, absent):
    envs, steps, limit, size = np.random.default_rng(seed).integers([1, 9, 2, 1], [9, 200, 60, 6])
    log = in_order(collect(envs, steps, limit, size, seed))
    assert not alarms(load_dataset(without(log, absent)))
