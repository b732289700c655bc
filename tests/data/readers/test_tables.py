"""CSV as people and spreadsheets save it, and Parquet."""

import re

import numpy as np
import pytest

from cds_jax.data.readers import load_dataset
from cds_jax.errors import CdsError

HEADER = "obs_0,obs_1,action,reward,next_obs_0,next_obs_1,terminated,truncated,who\n"
ROWS = """\
0,0.5,-0.5,1,1,1.5,false,false,Zoë
1,1.5,0.25,2,2,2.5,false,false,Zoë
2,2.5,0.75,3,3,3.5,false,true,Zoë
100,0.5,-1,4,101,1.5,false,false,José
101,1.5,1,5,102,2.5,true,false,José
"""
TABLE = HEADER + ROWS
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def load_text(tmp_path):
    def load(text, saved_as="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(saved_as))
        return load_dataset(tmp_path / "log.csv", **options)

    return load


SAVED = {
    "clean": TABLE,
    "semicolons and decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', TABLE),
    "tabs": TABLE.replace(",", "\t"),
    "savetxt": "# " + TABLE.replace(",", " "),
    "padded": TABLE.replace(",", " , "),
    "upper case": TABLE.upper(),
    "German flags": EUROPEAN.replace("true", "WAHR").replace("false", "FALSCH"),
    "Windows lines": TABLE.replace("\n", "\r\n"),
    "old Mac lines": TABLE.replace("\n", "\r"),
    "empty rows": "\n" + TABLE.replace("\n", "\n\n,,,,,,,,\n"),
    "title": 'State, action and reward of the 5" arm\n\n' + TABLE,
    "separator line": "sep=;\n" + EUROPEAN,
    "trailing delimiters": TABLE.replace("\n", ",\n"),
    "joined files": TABLE.replace("100,0.5", f"\ufeff{HEADER}100,0.5"),
    "typeset minus": TABLE.replace("-", "\N{MINUS SIGN}"),
    "exponents": EUROPEAN.replace("0,25", "2,5E-01"),
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(load_text, assert_is_log, way):
    assert_is_log(load_text(SAVED[way]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings(load_text, assert_is_log, encoding):
    assert_is_log(load_text(EUROPEAN, encoding))


def test_a_code_page_can_be_named(load_text):
    text, keys = "угол;сила\n1,5;0,5\n2,5;0,5\n", {"observations": "угол", "actions": "сила"}
    assert load_text(text, "cp1251", encoding="cp1251", keys=keys).observations.tolist() == [[1.5]]
    with pytest.raises(CdsError, match="not utf-8 text"):
        load_text(text, "cp1251", encoding="utf-8", keys=keys)
    with pytest.raises(CdsError, match="encoding="):
        load_text(text, "cp1251", keys=keys)


def test_numbered_columns_are_in_numeric_order(load_text):
    numbers = sorted(map(str, range(12)))
    row = ",".join(numbers) + ",0.5\n"
    dataset = load_text(",".join(f"obs[{n}]" for n in numbers) + ",action\n" + row * 2)
    assert dataset.observations.tolist() == [list(range(12))]


def test_named_columns_pair_up_by_name(load_text):
    dataset = load_text("obs_y,obs_x,action,next_obs_x,next_obs_y\n1,2,0.5,4,3\n")
    assert dataset.observation_layout == (("y", ()), ("x", ()))
    assert dataset.next_observations.tolist() == [[3, 4]]
    keys = {"observations": ["x", "y"], "actions": "u"}
    dataset = load_text("y,x,u,next_y,next_x\n1,2,0.5,3,4\n", keys=keys)
    assert dataset.next_observations.tolist() == [[4, 3]]


def test_columns_that_are_left_out_are_named(load_text):
    dataset = load_text("obs_0,obs_angle,action,rewrd\n1,2,0.5,1\n3,4,0.5,1\n")
    assert "Columns that were not used: obs_angle, rewrd." in dataset.notes


def test_vectors_in_cells(load_text):
    dataset = load_text('obs,action\n"[1.5, 2]",[ 0.5  -1. ]\n"(3, np.float32(4.5))","[0.\n 1.]"\n')
    assert dataset.next_observations.tolist() == [[3, 4.5]]
    assert dataset.actions.tolist() == [[0.5, -1]]


def test_episode_labels_are_not_read_as_numbers(load_text):
    text = "episode,obs,action\n1_12,0,0.5\n1_12,1,0.5\n11_2,7,0.5\n11_2,8,0.5\n"
    assert load_text(text).next_observations.tolist() == [[1], [8]]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("1,234;0,5", {}, 1.234),
        ("1.234;0.5", {}, 1.234),
        ("1.234,5;0,5", {}, 1234.5),
        ("1\N{NO-BREAK SPACE}234,5;0,5", {}, 1234.5),
        ("1.234;0,5", {"decimal": ","}, 1234),
        ("1,234;1,500", {"decimal": ","}, 1.234),
    ],
)
def test_decimal_marks(load_text, cells, options, expected):
    dataset = load_text(f"obs;action\n{cells}\n{cells}\n", **options)
    assert dataset.observations[0, 0] == np.float32(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("obs;action\n1,234;1,500\n", "'1,234' may have .* decimal="),
        ("obs;action\n1.234;0,5\n", "'obs' is '1.234' in line 2.*decimal="),
        ("obs;action\n0,5;0,5\n0.5;0,5\n", "'0.5' in line 3.*taken as ','"),
        ("obs,action\n1,5,0,5\n", "line 2.* has 4 of 2 cells.*Decimal commas"),
        ("title\nobs,action\n\n1,0.5\n2,0.5\nnan,0.5\n", "'obs' is empty or NaN in line 6"),
        ("obs,action\n1,0.5\n2,\n3,1\n", "'action' is empty or NaN in line 3"),
        ('obs,action,who\n1,0.5,"Al\n2,0.5,Bo\n3,0.5,Cy\n', "line 2 opens a quote"),
        ("obs,action\n1,(0.5)\n2,(0.5)\n", r"'action' is '\(0.5\)' in line 2"),
        ("obs,action\n[1 2],0.5\n[1],0.5\n", "'obs' changes its length in row 1"),
        ("obs_0,obs_2,action\n1,2,0.5\n", "obs_0, obs_2 skip"),
        ("obs,obs,action\n1,2,0.5\n", "2 columns are named 'obs'"),
        ("episode,obs,action\nA,1,0.5\n,2,0.5\n", "'episode' is empty in line 3"),
        ("step,obs,action\n0,1,0.5\n0,2,0.5\n0,3,0.5\n", "'step' mostly stalls.*num_envs"),
        ("x,u\n1,0.5\n", "no observations among: x, u"),
        ("1,0.5\n2,0.5\n", "no header"),
        ("obs,action\n", "no rows"),
    ],
)
def test_refusals_name_the_line_and_the_cause(load_text, text, message):
    with pytest.raises(CdsError, match=rf"log\.csv: .*{message}"):
        load_text(text)


@pytest.fixture
def write_parquet(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")

    def write(columns):
        parquet.write_table(arrow.table(columns), tmp_path / "log.parquet", row_group_size=2)
        return tmp_path / "log.parquet"

    return write


@pytest.mark.parametrize(
    "arrange",
    [
        lambda name, x: {name: x.tolist()},
        lambda name, x: {name: x[:, :, None].tolist()},
        lambda name, x: {f"{name}_1": x[:, 1], f"{name}_0": x[:, 0]},
        lambda name, x: {name: [{"b": [b], "a": a} for a, b in x.tolist()]},
        lambda name, x: {f"{name}.state": x.tolist()},
    ],
    ids=["lists", "nested lists", "columns", "structs", "dotted"],
)
def test_parquet(log, assert_is_log, write_parquet, arrange):
    columns = {
        **arrange("observation", log["observations"]),
        **arrange("next_observation", log["next_observations"]),
        "action": log["actions"].tolist(),
        "reward": log["rewards"],
        "terminated": log["terminals"],
        "episode_id": list("aaabb"),
        "comment": [None, "", "x", None, None],
    }
    assert_is_log(load_dataset(write_parquet(columns)))


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        ([[1.0], [2.0], [3.0], [4.0, 5.0]], "'obs' changes its length in row 3"),
        ([[1.0], [2.0], [3.0, 4.0], [4.0, 5.0]], "'obs' changes its length in row 2"),
        ([[1.0, 1.0], [2.0, 2.0], [3.0, None], [4.0, 4.0]], "'obs.1.' is empty or NaN in row 2"),
        ([None, 1.0, 2.0, 3.0], "'obs' is empty or NaN in row 0"),
    ],
)
def test_parquet_refusals(write_parquet, observations, message):
    with pytest.raises(CdsError, match=message):
        load_dataset(write_parquet({"obs": observations, "action": [0.5] * 4}))


def test_parquet_that_is_too_large_or_cut_short(write_parquet):
    path = write_parquet({"obs": [1.0, 2.0], "action": [0.5, 0.5]})
    with pytest.raises(CdsError, match="over the limit"):
        load_dataset(path, max_bytes=10)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(CdsError, match="cut short"):
        load_dataset(path)


def test_line_breaks_in_quoted_cells_of_a_long_file(tmp_path):
    comment = '"' + "ok\n" * 100 + '"'
    lines = [f"{row},0.5,{comment}" for row in range(8000)]
    (tmp_path / "log.csv").write_text("\n".join(["obs,action,comment", *lines]))
    assert load_dataset(tmp_path / "log.csv").observations[:, 0].tolist() == list(range(7999))
