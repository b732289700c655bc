import json

import numpy as np
import pytest

from cds_jax import CdsError, load_dataset
from cds_jax.data.task import resolve
from tests.processes import launch


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, start=0, header="episode,obs,action_gas,action_steer,reward", rows=3):
        """One episode, always numbered 0, whose observations count up from `start`."""
        lines = [header]
        for row in range(start, start + rows):
            cells = {"episode": 0, "obs": row, "action_gas": 50.5, "action_steer": -0.5}
            lines.append(",".join(str(cells.get(column, 1.0)) for column in header.split(",")))
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("\n".join(lines))
        return name

    return write


def test_nothing_crosses_two_files(write, tmp_path):
    data = load_dataset((write("b.csv", 10), write("a.csv", 20)))
    assert data.observations[:, 0].tolist() == [10, 11, 20, 21]
    assert data.next_observations[:, 0].tolist() == [11, 12, 21, 22]
    assert data.episode_ends.tolist() == [False, True, False, True]
    assert data.source == "b.csv, a.csv"
    assert data.files == (str(tmp_path / "b.csv"), str(tmp_path / "a.csv"))


def test_source_rows_count_through_the_files(write):
    data = load_dataset([write("a.csv"), write("b.csv", 3), write("c.csv", 6)])
    assert data.source_rows.tolist() == data.observations[:, 0].tolist() == [0, 1, 3, 4, 6, 7]


def test_a_pattern_matches_in_natural_order(write):
    for day in (10, 2, 1):
        write(f"run[1]/day{day}.csv", 100 * day, rows=2)
    for pattern in ("run[1]/*.csv", "**/day*.csv", ["run[1]/day?.csv", "run[1]/day10.csv"]):
        assert resolve(pattern).observations[:, 0].tolist() == [100, 200, 1000]


def test_a_real_name_is_no_pattern(write):
    write("log1.csv", 10)
    assert load_dataset(write("log[1].csv", 20)).observations[0, 0] == 20


def test_columns_are_matched_by_name(write):
    swapped = write("b.csv", header="reward,action_steer,action_gas,obs,episode")
    assert load_dataset([write("a.csv"), swapped]).actions.tolist() == [[50.5, -0.5]] * 4
    other = write("c.csv", header="episode,obs,action_brake,action_gas,reward")
    with pytest.raises(CdsError, match=r"c\.csv.*brake.*a\.csv"):
        load_dataset(["a.csv", other])


def test_a_file_without_rewards_is_named(write):
    files = [write("a.csv"), write("b.csv", header="episode,obs,action_gas,action_steer")]
    with pytest.raises(CdsError, match=r"no rewards in b\.csv"):
        load_dataset(files)
    assert load_dataset(files, keys={"rewards": None}).rewards is None


def test_max_bytes_holds_for_the_total(tmp_path):
    for name in "abc":
        np.savez(tmp_path / name, obs=np.arange(50.0), action=np.ones(50))  # 800 bytes.
    assert len(load_dataset(tmp_path / "*.npz", max_bytes=2400)) == 147
    with pytest.raises(CdsError, match=r"c\.npz: .*2,400 bytes.*max_bytes"):
        load_dataset(tmp_path / "*.npz", max_bytes=2399)


def test_notes_name_their_files_and_stay_few(write):
    for day in range(100):
        write(f"day{day}.csv", rows=3 + day)
    write("odd.csv", header="episode,obs,action_gas,action_steer,reward,weather")
    notes = load_dataset("*.csv").notes
    assert len(notes) < 8
    assert any(note.startswith("odd.csv: ") and "weather" in note for note in notes)
    assert "more than once" in load_dataset(["odd.csv", "./odd.csv"]).notes[-1]


def test_loaded_datasets_and_infos_are_joined(log, write_hdf5):
    path = write_hdf5({**log, "speed": np.arange(5)})
    loaded = load_dataset(path, infos=["speed"])
    data = load_dataset([loaded, path], infos=["speed"])
    assert data.infos["speed"].tolist() == [0, 1, 2, 3, 4] * 2 and len(loaded) == 5


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "empty"),
        ("*.hdf5", "none matches"),
        (["a.csv", "b.csv"], r"b\.csv: there is no such file"),
        (["a.csv", {"obs": [1.0]}], "entry 1 is a dict"),
    ],
)
def test_mistakes(write, source, message):
    write("a.csv")
    with pytest.raises(CdsError, match=message):
        load_dataset(source)


def test_describe_takes_several_paths(write, tmp_path):
    write("b1.csv"), write("b2.csv")
    out, _ = launch("describe", tmp_path / write("a.csv"), tmp_path / "b*.csv", "--json")
    assert json.loads(out)["episodes"] == 3
