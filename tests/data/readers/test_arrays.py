"""Names, types and flags, which every format shares."""

import numpy as np
import pytest

from cds_jax.data.layout import flatten_observation
from cds_jax.data.readers import load_dataset
from cds_jax.errors import CdsError


@pytest.mark.parametrize(
    "names",
    [
        "obs action reward next_obs terminated truncated",
        "states acts rews next_states terminations truncations",
        "Observation ACTION Reward NextObservation Terminal Timeout",
        "obs act rew obs_next done timeouts",
    ],
)
def test_usual_spellings(log, assert_is_log, names):
    assert_is_log(load_dataset(dict(zip(names.split(), log.values(), strict=True))))


@pytest.mark.parametrize(
    "save",
    [
        lambda column: column.astype(np.float64),
        lambda column: column.reshape(5, -1),
        lambda column: column.squeeze(),
        lambda column: column.tolist(),
        lambda column: column.astype(">f4", order="F"),
    ],
)
def test_types_and_shapes_as_people_save_them(log, assert_is_log, save):
    extras = {"metadata/algorithm": "SAC", "seed": 3, "step": 1000, "junk": [[1], [2, 3]]}
    assert_is_log(load_dataset({name: save(column) for name, column in log.items()} | extras))


def test_missing_timeouts_are_found_from_the_next_observations(log, assert_is_log):
    del log["timeouts"]
    assert_is_log(load_dataset(log))


def test_keys_name_unusual_columns_and_ignore_others(log, assert_is_log):
    log["torque"], log["masks"] = log.pop("actions"), np.full(5, 7)
    assert_is_log(load_dataset(log, keys={"actions": "torque", "masks": None}))


def test_the_callers_arrays_are_neither_changed_nor_shared(log):
    del log["next_observations"]
    log["qpos"] = np.arange(5)
    for column in log.values():
        column.flags.writeable = False
    dataset = load_dataset(log, infos=["qpos"])
    assert dataset.infos["qpos"].tolist() == [0, 1, 3, 4]
    assert not np.shares_memory(dataset.actions, log["actions"])
    assert load_dataset(dataset) is dataset


def test_rewards_may_be_absent(log):
    del log["rewards"]
    assert load_dataset(log).rewards is None


def walk(**columns):
    rows = len(next(iter(columns.values())))
    return {"obs": np.arange(rows), "action": np.zeros(rows), "reward": np.ones(rows), **columns}


def test_a_lone_done_is_a_time_limit_where_the_longest_episodes_agree():
    log = walk(done=[0, 0, 1, 0, 1, 0, 0, 1])
    dataset = load_dataset(log)
    assert dataset.observations[dataset.terminals].tolist() == [[4]]
    assert "1 as terminal and 2 as a time limit of 3 steps" in dataset.notes[0]
    assert load_dataset(log, keys={"terminals": "done"}).terminals.sum() == 3
    assert load_dataset(log, keys={"timeouts": "done"}).terminals.sum() == 0


def test_a_done_that_covers_the_timeouts_is_terminal_only_elsewhere():
    dataset = load_dataset(walk(done=[0, 1, 0, 1], timeouts=[0, 1, 0, 0]))
    assert dataset.observations[:, 0].tolist() == [0, 2, 3]
    assert dataset.terminals.tolist() == [False, False, True]


@pytest.mark.parametrize(
    "marker",
    [
        {"episode_id": ["b", "b", "b", "a", "a"]},
        {"step": [0, 1, 2, 0, 1]},
        {"t": [0.0, 0.1, 0.2, 0.9, 1.0]},
        {"episode_starts": [1, 0, 0, 1, 0]},
        {"terminals": [0, 1, 1, 1, 1], "valids": [1, 1, 0, 1, 0]},
    ],
)
def test_other_marks_of_episodes(marker):
    dataset = load_dataset(walk(**marker))
    assert dataset.observations[:, 0].tolist() == [0, 1, 3]
    assert not dataset.terminals.any()


def test_masks_say_what_is_terminal_and_terminals_where_episodes_end():
    dataset = load_dataset(walk(terminals=[0, 0, 1, 0, 1], masks=[1, 0, 1, 1, 1]))
    assert dataset.terminals.tolist() == [False, True, False]
    assert dataset.num_episodes == 2


def test_a_log_with_no_marks_says_so():
    assert "Nothing marks time limits" in load_dataset(walk(seed=[0, 0, 0])).notes[0]


def test_one_episode_may_end_on_an_observation():
    dataset = load_dataset({"obs": [0, 1, 2], "action": [0.5, 0.5]})
    assert dataset.next_observations.tolist() == [[1], [2]]


def test_dict_observations_are_flattened_in_sorted_order():
    joints = np.arange(12).reshape(3, 2, 2)
    nested = {"goal": [7, 8, 9], "arm": {"joints": joints}}
    dataset = load_dataset({"obs": nested, "action": np.zeros(3)})
    layout = dataset.observation_layout
    assert layout == (("arm/joints", (2, 2)), ("goal", ()))
    assert dataset.observations.tolist() == [[0, 1, 2, 3, 7], [4, 5, 6, 7, 8]]

    rows = [{"goal": 7 + i, "arm": {"joints": joints[i]}} for i in range(3)]
    from_rows = load_dataset({"obs": rows, "action": np.zeros(3)})
    np.testing.assert_array_equal(from_rows.observations, dataset.observations)
    np.testing.assert_array_equal(flatten_observation(nested, layout)[:2], dataset.observations)
    assert flatten_observation(rows[1] | {"extra": "?"}, layout).tolist() == [4, 5, 6, 7, 8]
    assert flatten_observation([1, 2, 3, 4, 5], layout).dtype == np.float32
    with pytest.raises(CdsError, match="no 'goal'"):
        flatten_observation({"arm": {"joints": joints}}, layout)
    with pytest.raises(CdsError, match=r"'goal' has shape \(\), not \(3,\)"):
        flatten_observation(nested | {"goal": 1}, layout)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rewards": [1, 2, 3, np.nan, 5]}, "'rewards' is empty or NaN in row 3"),
        ({"actions": [[0, 0.5]] * 4 + [[0, np.inf]]}, r"'actions.1.' is infinite .* row 4"),
        ({"rewards": [1, 1e300, 3, 4, 5]}, "too large for float32 in row 1"),
        ({"rewards": [1, 2, None, 4, 5]}, "'rewards' holds None in row 2"),
        ({"rewards": np.ma.masked_equal(range(5), 2)}, "'rewards' is empty or NaN in row 2"),
        ({"rewards": np.ones(4)}, "'rewards' has 4 rows but 'actions' has 5, so row 4"),
        ({"rewards": np.ones((5, 2))}, r"'rewards' has shape \(5, 2\)"),
        ({"rewards": list("abcde")}, "'rewards' holds <U1"),
        ({"actions": [[0.5]] * 3 + [[0.5, 1]] * 2}, r"'actions' has shape \(2,\) in row 3"),
        ({"actions": np.ones((5, 100, 2))}, "stacked in it, pass time_axis"),
        ({"terminals": [0, 0.5, 0, 0, 1]}, "'terminals' is 0.5 in row 1, where 0 or 1"),
        ({"next_observations": np.ones((5, 3))}, "2 wide but the next observations 3"),
        ({"observations": np.ones((5, 8, 8, 3), np.uint8)}, "'observations' holds images"),
        ({"episode": [0] * 5, "step": [0, 1, 1, 2, 3]}, "row 1 and row 2 have the same 'step'"),
    ],
)
def test_refusals_name_the_column_and_the_row(log, change, message):
    with pytest.raises(CdsError, match=f"^arrays: .*{message}"):
        load_dataset(log | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keys": {"reward": "rewards"}}, "Did you mean 'rewards'"),
        ({"keys": {"actions": "actoins"}}, "Did you mean 'actions'"),
        ({"keys": {"actions": None}}, "found no actions"),
        ({"keys": {"actions": 3}}, "Pass a dict"),
        ({"infos": ["qpos"]}, "Unknown column in infos 'qpos'"),
        ({"max_bytes": 100}, "over the limit of 100"),
        ({"num_envs": 0}, "a whole number from 1 up"),
        ({"time_axis": 2}, "Pass 0 or 1"),
        ({"time_axis": 1}, "do not share two leading axes"),
        ({"autoreset": "yes"}, "'same_step'"),
        ({"mask": "train"}, "only robomimic"),
    ],
)
def test_mistaken_options(log, options, message):
    with pytest.raises(CdsError, match=message):
        load_dataset(log, **options)


def test_a_spare_observation_among_several_episodes_is_refused():
    with pytest.raises(CdsError, match="have 5 rows but the actions 4"):
        load_dataset(walk(timeouts=[0, 1, 0, 1]) | {"obs": np.arange(5)})


def test_integer_actions_can_be_declared_amounts(log):
    dataset = load_dataset(log | {"actions": [0, 1, 2, 1, 0]}, continuous_actions=True)
    assert dataset.actions[:, 0].tolist() == [0, 1, 2, 1, 0]
