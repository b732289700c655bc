"""Choices, labels and angles, as files state them and callers declare them."""

import numpy as np
import pytest

from cds_jax import CdsError, load_dataset
from cds_jax.data.alignment import align
from cds_jax.data.cache import read_dataset, write_dataset
from cds_jax.data.dataset import concatenate
from cds_jax.data.describe import describe, format_description

PLANT = "obs_roll,obs_level,action_valve,action_fan,action_mode,terminal\n"
PLANT += "10,1,50,0,heat,0\n20,2,55,2,cool,0\n30,3,60,1,heat,1\n"
OTHER = "obs_level,obs_roll,action_mode,action_fan,action_valve,terminal\n"
OTHER += "1,10,auto,0,50,0\n2,20,heat,1,50,1\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="log.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def modes(dataset):
    return [dataset.action_labels[2][int(index)] for index in dataset.actions[:, 2]]


def test_types_state_integers_and_text_states_choices(write):
    actions = {"a": [0.5, 1.0], "b": [[0, 3], [1, 2]], "c": [True, False]}
    log = {"obs": [0.0, 1, 2], "action": actions}
    dataset = load_dataset(log)
    assert dataset.integer_actions == (1, 2, 3) and dataset.actions.dtype == np.float32
    assert dataset.actions.tolist() == [[0.5, 0, 3, 1], [1, 1, 2, 0]]
    assert (
        load_dataset(log, continuous_actions=True).integer_actions == dataset.discrete_actions == ()
    )
    assert load_dataset(log, discrete=["b"]).discrete_actions == (1, 2)
    dataset = load_dataset(write(PLANT))
    assert dataset.discrete_actions == (2,) and dataset.action_labels == {2: ("cool", "heat")}
    assert dataset.integer_actions == ()
    assert modes(dataset) == ["heat", "cool", "heat"]


@pytest.mark.parametrize("fan", ["fan", "ACTION_FAN", 1, "1", "action.1"])
def test_columns_go_by_name_or_number(write, fan):
    dataset = load_dataset(write(PLANT), discrete=[fan], angles={"roll": 360, 0: 100})
    assert dataset.discrete_actions == (1, 2)
    assert (dataset.observation_angles, dataset.action_angles) == ({0: 360}, {0: 100})
    assert load_dataset(dataset, angles={"observation.1": 7}).observation_angles == {0: 360, 1: 7}
    text = format_description(describe(dataset))
    assert "action_mode is a choice among cool, heat" in text and "obs_roll is an angle" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discrete": ["action_fna"]}, "Did you mean 'action_fan'"),
        ({"discrete": [3]}, "3 wide"),
        ({"angles": {"roll": 0}}, "a period of 0"),
        ({"angles": ["roll"]}, "Give each its period"),
        ({"angles": {"mode": 2}}, "action_mode cannot be both"),
    ],
)
def test_mistakes(write, options, message):
    with pytest.raises(CdsError, match=message):
        load_dataset(write(PLANT), **options)


def test_a_slip_among_numbers_makes_no_labels(write):
    path = write(PLANT.replace("55", "off"))
    with pytest.raises(CdsError, match=r"'action_valve' is 'off' in line 3.*discrete="):
        load_dataset(path)
    assert load_dataset(path, discrete=["valve"]).action_labels[0] == ("50", "60", "off")
    with pytest.raises(CdsError, match="'action_mode' is empty or NaN in line 3"):
        load_dataset(write(PLANT.replace("cool", "")))


@pytest.mark.parametrize("other", ["HEAT", "heat.", "\N{FULLWIDTH LATIN SMALL LETTER H}eat"])
def test_two_spellings_of_a_label_are_not_taken_for_two_choices(tmp_path, other):
    (path := tmp_path / "log.csv").write_text(PLANT.replace("cool", other), "utf-8")
    with pytest.raises(CdsError, match="holds both"):
        load_dataset(path)
    assert set(load_dataset(path, discrete="mode").action_labels[2]) == {"heat", other}


def test_kinds_follow_their_columns_and_labels(write, tmp_path):
    first = load_dataset(write(PLANT))
    second = load_dataset(write(OTHER, "other.csv"), angles={"roll": 360, "valve": 100})
    aligned = align("ab", [first, second])
    write_dataset(tmp_path / "cached.npz", concatenate(aligned))
    for joined in (load_dataset([first, second]), read_dataset(tmp_path / "cached.npz")):
        assert modes(joined) == ["heat", "cool", "heat", "auto", "heat"]
        assert joined.action_labels == {2: ("auto", "cool", "heat")}
        assert (joined.observation_angles, joined.action_angles) == ({0: 360}, {0: 100})
        assert joined.select(slice(2)).discrete_actions == (2,)
    assert modes(first) == modes(aligned[0]) and modes(aligned[1]) == ["auto", "heat"]
    assert aligned[1].column_name("actions", 0) == "action_valve"


def test_logs_that_disagree(write):
    whole, parts = (load_dataset({"obs": [0.0, 1], "action": [x]}) for x in (1, 0.5))
    assert [x.integer_actions for x in align("ab", [whole, parts])] == [(), ()]
    with pytest.raises(CdsError, match="holds numbers in b"):
        align("ab", [load_dataset({"obs": [0.0, 1], "action": ["on"]}), whole])
    with pytest.raises(CdsError, match="period of 360 in b"):
        align("ab", [load_dataset(parts, angles={0: period}) for period in (6.28, 360)])
