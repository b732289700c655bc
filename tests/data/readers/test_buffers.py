"""Leading axes, rows that were never written, and the seam of a ring buffer."""

import h5py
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
    transposed,
    without,
)

outcomes = pytest.mark.parametrize("absent", ["", "next_obs"], ids=["stored", "paired"])
seeds = pytest.mark.parametrize("seed", range(3))


def padded(column, rows, value):
    filler = np.full((rows, *column.shape[1:]), value if column.dtype.kind == "f" else 0)
    return np.concatenate([column, filler.astype(column.dtype)])


@outcomes
@pytest.mark.parametrize("arrange", [dict, transposed])
@pytest.mark.parametrize(("envs", "steps"), [(1, 60), (2, 60), (30, 30), (64, 8)])
@pytest.mark.parametrize("size", [1, 3])
def test_either_axis_may_be_time(absent, arrange, envs, steps, size):
    log = without(collect(envs, steps, size=size), absent)
    axis = int(arrange is transposed) if absent else None  # Next observations state it.
    dataset, clean = load_dataset(arrange(log), time_axis=axis), load_dataset(in_order(log))
    np.testing.assert_array_equal(dataset.observations, clean.observations)
    np.testing.assert_array_equal(dataset.episode_ends, clean.episode_ends)
    assert_same(dataset, clean)
    assert dataset.observation_shape is None
    stored = interleaved(arrange(log))["obs"].astype(np.float32)
    rows = dataset.rows_in_source(np.arange(len(dataset)))
    np.testing.assert_array_equal(stored[rows], dataset.observations)


@outcomes
def test_single_numbers_need_no_axis_of_their_own(absent):
    log = without(collect(size=1), absent)
    dataset = load_dataset(each(np.squeeze, log), infos=["reward"])
    assert_same(dataset, load_dataset(in_order(log)))
    np.testing.assert_allclose(dataset.infos["reward"], dataset.rewards, rtol=1e-6)


def test_axes_that_nothing_tells_apart_are_refused():
    log = without(collect(30, 30), "next_obs")
    with pytest.raises(CdsError, match=r"stacked as \[30, 30\].*time_axis=0"):
        load_dataset(log)
    assert says(load_dataset(log | {"t": np.tile(np.arange(30), (30, 1))}), "episodes, steps]")
    with pytest.raises(CdsError, match="stacked in it"):
        load_dataset(each(lambda column: np.stack([column, column]), log))


@pytest.mark.parametrize("arrange", [dict, transposed])
def test_one_observation_more_on_the_time_axis(arrange):
    log = collect(5, 50)
    spare = without(log, "next_obs") | {"obs": np.r_[log["obs"], log["next_obs"][-1:]]}
    dataset = load_dataset(arrange(spare), autoreset="same_step")
    assert abs(dataset.next_observations - dataset.observations).max() < 0.151
    assert len(dataset) == 250 - log["truncated"].sum()


def episodes_of(log, value):
    """[episodes, steps, ...], padded after each ending, and which rows are real."""
    ended = log["terminated"] | log["truncated"]
    real = np.cumsum(ended, axis=0) - ended == 0
    last = np.minimum(np.arange(len(real))[:, None], real.sum(axis=0) - 1)
    stacked = {}
    for name, column in log.items():
        filler = value if column.dtype.kind == "f" else False
        if value == "edge":
            filler = column[last, np.arange(real.shape[1])]
        stacked[name] = np.where(
            real.reshape(real.shape + (1,) * (column.ndim - 2)), column, filler
        )
    return transposed(stacked), real.T


@outcomes
@pytest.mark.parametrize("value", [0.0, np.nan, -1.0, "edge"])
@pytest.mark.parametrize("mark", [None, "mask", "masks", "valids", "lengths"])
def test_padding_after_an_episodes_end(absent, value, mark):
    log, real = episodes_of(without(collect(40, 24), absent), value)
    assert len(set(real.sum(axis=1))) > 2
    marks = {mark: real.sum(axis=1) if mark == "lengths" else real} if mark else {}
    dataset = load_dataset(log | marks)
    assert_same(dataset, load_dataset(each(lambda column: column[real], log)))
    assert says(dataset, "padding") and dataset.num_episodes == 40


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_padded_episodes_that_end_on_an_observation(value):
    log, real = episodes_of(collect(40, 21), value)
    spare = np.concatenate([log["obs"][:, :1], log["next_obs"]], axis=1)
    dataset = load_dataset(without(log, "next_obs") | {"obs": spare})
    assert_same(dataset, load_dataset(each(lambda column: column[real], log)))


def test_masks_that_mark_terminals_are_no_padding():
    log = collect(12, 40)
    dataset = load_dataset(without(log, "terminated") | {"masks": ~log["terminated"]})
    assert_same(dataset, load_dataset(in_order(log)))


@outcomes
@seeds
@pytest.mark.parametrize("value", [0.0, np.nan])
@pytest.mark.parametrize("envs", [1, 3])
def test_an_unwritten_tail_is_left_out(absent, seed, value, envs):
    log = without(collect(envs, 70, seed=seed), absent)
    buffer, options = each(lambda column: padded(column, 130, value), log), {}
    if absent:  # Nothing in the log tells these zeros from a machine that was switched off.
        options = {"time_axis": 0, "padding": 0 if value == 0 else None}
    dataset = load_dataset(buffer, **options)
    assert_same(dataset, load_dataset(in_order(log)))
    assert says(dataset, f"padding: {130 * envs},")


def test_zeros_that_nothing_explains_are_refused():
    log = each(lambda column: padded(column, 130, 0), without(in_order(collect()), "next_obs"))
    log["truncated"][359] = log["terminated"][359] = False
    with pytest.raises(CdsError, match=r"from row 360 on.*padding=0"):
        load_dataset(log)


@outcomes
def test_tianshous_sub_buffers(absent, tmp_path):
    log = without(collect(3, 50), absent)
    names = {"action": "act", "reward": "rew", "next_obs": "obs_next"}
    flat = interleaved(transposed(each(lambda column: padded(column, 30, 0), log)))
    with h5py.File(tmp_path / "buffer.h5", "w") as file:
        file.update({f"_meta/{names.get(name, name)}": column for name, column in flat.items()})
        file.update(_offset=[0, 80, 160], last_index=[49, 129, 209])
        file["_meta/done"] = flat["terminated"] | flat["truncated"]
        file.attrs.update(maxsize=240, _size=0)
    assert_same(load_dataset(tmp_path / "buffer.h5"), load_dataset(in_order(log)))


@outcomes
@pytest.mark.parametrize(
    "counts", [{"pos": 70, "full": False}, {"ptr": 70, "size": 70}, {"size": [70], "full": 0}]
)
def test_counts_tell_junk_from_steps(absent, counts):
    log = without(collect(1, 70), absent)
    junk = np.random.default_rng(0).normal(0, 9, 60)
    buffer = each(lambda x: np.concatenate([x, np.resize(junk, (30, *x.shape[1:]))]), log)
    dataset = load_dataset(buffer | counts)
    assert_same(dataset, load_dataset(in_order(log)))
    assert says(dataset, "never written, as")


def test_a_size_that_means_something_else_drops_nothing():
    log = in_order(collect())
    assert_same(load_dataset(log | {"size": 50, "pos": 3.5}), load_dataset(log))


@outcomes
@pytest.mark.parametrize("where", ["first", "middle", "last"])
def test_a_robot_at_rest_is_kept(absent, where):
    path = np.r_[np.arange(-40, 0), np.zeros(30), np.arange(41)] / 16
    path = {"first": path[40:], "middle": path, "last": path[:71]}[where]
    log = {"obs": path[:-1], "action": np.diff(path), "reward": -abs(path[:-1])}
    dataset = load_dataset(without(log | {"next_obs": path[1:], "episode": 0 * path[1:]}, absent))
    assert len(dataset) == len(path) - 1 - bool(absent)
    assert all("padding=0" in note for note in alarms(dataset))


def test_a_stray_nan_is_still_refused_by_its_place():
    log = each(lambda column: padded(column, 10, np.nan), collect())
    log["action"][7, 2, 1] = np.nan
    with pytest.raises(CdsError, match=r"'action.1.' is empty or NaN in row \[7, 2\]"):
        load_dataset(log)


@outcomes
@pytest.mark.parametrize("envs", [1, 3])
def test_a_ring_buffer_is_cut_at_its_write_position(absent, envs):
    log = without(collect(envs, 90), absent)
    ring = each(lambda column: np.roll(column, 33, axis=0), log)
    dataset = load_dataset(ring | {"pos": 33, "full": True})
    assert_same(dataset, load_dataset(in_order(log)))
    assert says(dataset, "ring buffer")


def test_a_ring_buffer_that_saves_memory_loses_its_oldest_row():
    log = collect(3, 90)
    ring = each(lambda column: np.roll(column, 33, axis=0), without(log, "next_obs"))
    ring["obs"][33] = log["next_obs"][-1]
    dataset = load_dataset(ring | {"pos": 33, "full": True, "optimize_memory_usage": True})
    assert abs(dataset.next_observations - dataset.observations).max() < 0.151


@seeds
def test_a_seam_without_a_write_position_is_named_and_left_alone(seed):
    log = without(interleaved(collect(1, 190, seed=seed)), "next_obs")
    ring = each(lambda column: np.roll(column, 33, axis=0), log)
    dataset = load_dataset(ring)
    assert says(dataset, "last_rows=[32]") and 32 in dataset.source_rows
    dataset = load_dataset(ring, last_rows=[32])
    assert abs(dataset.next_observations - dataset.observations).max() < 0.151


def test_the_size_limit_holds_for_stacked_arrays():
    with pytest.raises(CdsError, match="over the limit"):
        load_dataset(collect(), max_bytes=1000)


@outcomes
@pytest.mark.parametrize("mark", ["episode", "step", "timeouts"])
def test_episodes_may_start_at_rest(absent, mark):
    path = np.tile(np.r_[np.zeros(4), np.arange(6)], 5)
    episode, step = np.divmod(np.arange(50), 10)
    marks = {"episode": episode, "step": step, "timeouts": step == 9}
    log = {"obs": path, "action": 1.0 * (step > 3), "next_obs": path + (step > 3)}
    assert len(load_dataset(without(log, absent) | {mark: marks[mark]})) == 50 - 5 * bool(absent)


@outcomes
def test_padded_episodes_in_one_flat_table(absent):
    log, real = episodes_of(without(collect(40, 24), absent), 0.0)
    episode, step = np.indices(real.shape)
    dataset = load_dataset(interleaved(log | {"episode": episode, "step": step}))
    assert_same(dataset, load_dataset(each(lambda column: column[real], log)))
