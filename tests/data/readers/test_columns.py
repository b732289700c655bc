"""Other libraries' names, columns of endings and of the future, dates, and float32."""

import datetime

import numpy as np
import pytest

from cds_jax.data.readers import load_dataset
from cds_jax.errors import CdsError
from tests.collecting import alarms, assert_same, collect, each, in_order, says, transposed, without


@pytest.fixture
def walk():
    return in_order(collect(8, 40))


@pytest.fixture
def load_table(tmp_path):
    def load(columns, **options):
        rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
        (tmp_path / "log.csv").write_text("\n".join([",".join(columns), *rows]))
        return load_dataset(tmp_path / "log.csv", **options)

    return load


def test_rllib(walk):
    names = ["obs", "actions", "rewards", "new_obs", "terminateds", "truncateds"]
    ended = walk["terminated"] | walk["truncated"]
    extras = {"eps_id": (np.cumsum(ended) - ended) * 7919 % 1009, "action_logp": walk["reward"]}
    dataset = load_dataset(dict(zip(names, walk.values(), strict=True)) | extras)
    assert_same(dataset, load_dataset(walk))
    assert dataset.terminals.any() and not dataset.notes


@pytest.mark.parametrize("spell", ["next/{}".format, "next_{}".format, lambda key: ("next", key)])
def test_torchrl_keeps_the_true_flags_under_next(spell):
    log = collect(8, 40)
    flags = {name: log[name][..., None] for name in ("terminated", "truncated")}
    flags["done"] = flags["terminated"] | flags["truncated"]
    after = {"observation": log["next_obs"], "reward": log["reward"][..., None], **flags}
    batch = {"observation": log["obs"], "action": log["action"], **each(np.zeros_like, flags)}
    dataset = load_dataset(transposed(batch | {spell(key): x for key, x in after.items()}))
    assert_same(dataset, load_dataset(in_order(log)))


@pytest.mark.parametrize(
    "form", ["{}_next", "next_{}", "{}_tp1", "{}(t+1)", "{}Next", "{}.next", "NEXT {}"]
)
@pytest.mark.parametrize("as_table", [True, False])
def test_each_observed_column_finds_its_next_value(walk, load_table, form, as_table):
    stem = "state_" if as_table else "state/"
    columns = without(walk, "obs", "next_obs", "action")
    for index, axis in enumerate("xy"):
        columns[stem + axis] = walk["obs"][:, index]
        columns[form.format(stem + axis)] = walk["next_obs"][:, index]
        columns[f"action_{index}"] = walk["action"][:, index]
    assert_same((load_table if as_table else load_dataset)(columns), load_dataset(walk))


@pytest.mark.parametrize(
    "name",
    [
        *("state_x_next", "state_z_next", "state_x_prime", "state_x'", "state_x_new", "x_prime"),
        *("action_gas_next", "next_action", "state_done", "action_terminal", "final_obs"),
        *("episode_over", "isCrashed", "not_done", "time_limit", "mask", "TimeLimitReached"),
    ],
)
@pytest.mark.parametrize("as_table", [True, False])
def test_lookalikes_are_named_and_not_swallowed(walk, load_table, name, as_table):
    columns = {"state_x": walk["obs"][:, 0], "state_y": walk["obs"][:, 1]}
    columns |= {"action_gas": walk["action"][:, 0], name: walk["terminated"] * 1.0}
    if not as_table:
        columns = {key.replace("_", "/", 1): column for key, column in columns.items()}
        name = name.replace("_", "/", 1)
    dataset = (load_table if as_table else load_dataset)(columns)
    assert dataset.sizes[:2] == (2, 1)
    assert any(name in note and "look like" in note for note in dataset.notes)


def test_harmless_names_stay_and_raise_no_alarm(walk):
    entries = {"terminal_voltage": walk["obs"][:, 0], "end_effector": walk["obs"]}
    extras = {"infos/goal": walk["obs"], "end_effector_x": walk["reward"], "policy/last": [1.0]}
    dataset = load_dataset(without(walk, "next_obs") | {"obs": entries} | extras)
    assert dataset.sizes[0] == 3 and not alarms(dataset)
    assert not alarms(load_dataset(walk, keys={"next_observations": None}))


def test_something_ahead_that_the_robot_sees_stays_with_a_note(walk):
    entries = {"x": walk["obs"][:, 0], "next_gate": walk["obs"][:, 1]}
    dataset = load_dataset(without(walk, "next_obs") | {"obs": entries})
    assert dataset.sizes[0] == 2 and says(dataset, "obs/next_gate")


START = datetime.datetime(2024, 1, 12, 23, 59, 57, tzinfo=datetime.UTC)
ORDER = [3, 0, 5, 1, 4, 2]
TIMES = [START + datetime.timedelta(seconds=second) for second in ORDER]
ZONED = [t.astimezone(datetime.timezone(datetime.timedelta(hours=i))) for i, t in enumerate(TIMES)]
NAIVE = [time.replace(tzinfo=None) for time in TIMES]
KEYS = {"step": "when"}


def timed(times):
    return {"obs": ORDER, "action": [0.5] * 6, "episode": [0] * 6, "when": times}


@pytest.mark.parametrize(
    "times",
    [
        NAIVE,
        ZONED,
        [time.isoformat() for time in ZONED],
        np.array(NAIVE, "datetime64[ns]"),
        np.array(ORDER, "timedelta64[ms]"),
        np.array(NAIVE, "datetime64[s]").astype("S"),
        *(
            [time.strftime(form) for time in TIMES]
            for form in ("%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y/%m/%d %H:%M:%S UTC")
        ),
    ],
)
def test_dates_order_the_steps(times):
    dataset = load_dataset(timed(times), keys=KEYS)
    assert dataset.next_observations[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert dataset.source_rows.tolist() == [1, 3, 5, 0, 4]


def test_dates_in_tables(load_table, tmp_path):
    assert load_table(timed(ZONED), keys=KEYS).observations[:, 0].tolist() == [0, 1, 2, 3, 4]
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    times = arrow.array(TIMES, arrow.timestamp("us", "Asia/Tokyo"))
    parquet.write_table(arrow.table(timed(times)), tmp_path / "log.parquet")
    dataset = load_dataset(tmp_path / "log.parquet", keys=KEYS)
    assert dataset.observations[:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([f"{i + 1}/{6 - i}/2024" for i in ORDER], "'4/3/2024' in line 2, which is ambiguous"),
        ([*NAIVE[:5], ZONED[5]], "in line 7, but all times need one known format"),
        ([*NAIVE[:5], "soon"], "'soon' in line 7"),
    ],
)
def test_doubtful_dates_are_refused(load_table, times, message):
    with pytest.raises(CdsError, match=message):
        load_table(timed(times), keys=KEYS)


@pytest.mark.parametrize("absent", ["", "next_obs"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 5.4e6), (1e-5, 47.3), (1e8, 1.7e18)])
def test_small_steps_at_a_large_offset_are_named(walk, absent, scale, offset):
    for name in ("obs", "next_obs", "action"):
        walk[name][:, 1] = walk[name][:, 1] * scale + offset
    notes = alarms(load_dataset(without(walk, absent)))
    assert [note.split(" vanish in float32")[0] for note in notes] == [
        "Small steps in obs[1]",
        "Small steps in action[1]",
    ]
    assert all("Subtract" in note for note in notes)


def test_an_integer_clock_in_the_observation_is_named(walk):
    entries = {"clock": 1_700_000_000 + np.arange(320), "place": walk["obs"]}
    dataset = load_dataset(without(walk, "next_obs") | {"obs": entries})
    assert says(dataset, "obs/clock vanish in float32")


def test_offsets_that_lose_nothing_raise_no_alarm(walk):
    ended = walk["terminated"] | walk["truncated"]
    jitter = 0.02 + 1e-12 * np.random.default_rng(0).normal(size=320)
    steady = np.c_[np.full(320, 5.4e6 + 0.1), 1e9 + 1e6 * (np.cumsum(ended) - ended), jitter]
    log = without(walk, "next_obs") | {"obs": np.c_[walk["obs"] + 1000, steady]}
    assert not alarms(load_dataset(log))


@pytest.mark.parametrize(
    ("columns", "keys", "names"),
    [
        (["action_steer", "action_gas", "action_logp"], {}, ("steer", "gas")),
        (["action_steer", "action_gas"], {"actions": ["action_gas"]}, ("gas",)),
        (["steer", "gas"], {"actions": ["gas", "steer"]}, ("gas", "steer")),
        (["action_0", "action_1"], {}, ()),
        (["action_0", "action_1"], {"actions": ["action_1", "action_0"]}, ()),
        (["action"], {}, ()),
    ],
)
def test_action_names(load_table, columns, keys, names):
    table = {"obs": [1, 2]} | {name: [0.5, 0.5] for name in columns}
    assert load_table(table, keys=keys).action_names == names


def test_a_dict_action_names_each_flat_column():
    log = {"obs": [1, 2], "action": {"grip": np.ones(2), "arm": np.ones((2, 2))}}
    assert load_dataset(log).action_names == ("arm[0]", "arm[1]", "grip")


@pytest.mark.parametrize(("shape", "expected"), [((), ()), ((1,), None), ((3, 4), (3, 4))])
def test_observation_shape(shape, expected):
    log = {"obs": np.ones((5, *shape)), "action": np.ones(5)}
    assert load_dataset(log).observation_shape == expected
    assert load_dataset(log | {"obs": {"x": log["obs"]}}).observation_shape is None


def test_source_rows_skip_what_was_left_out(log):
    assert load_dataset(log).source_rows is None
    assert load_dataset(without(log, "next_observations")).source_rows.tolist() == [0, 1, 3, 4]


def test_shapes_with_a_second_reading_are_named(walk):
    numbered = {"obs1": walk["obs"], "obs2": walk["next_obs"], "acts": walk["action"]}
    assert says(load_dataset(numbered), "'next_observations': 'obs2'")
    log = collect(size=1)
    assert says(load_dataset({"obs": log["obs"], "action": log["action"][..., 0]}), "stacked")
