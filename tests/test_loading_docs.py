"""Runs the docs' samples that read files, on files made here."""

import json
import re
import shutil
import sys
import types

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import cds_jax as cds
from results.build import PAGES
from tests.processes import ROOT
from tests.test_docs import RUN_WHOLE

STATES, ACTIONS = np.arange(12.0).reshape(6, 2) / 10, np.linspace(-1, 1, 6)[:, None]
CSV = "x,y,torque\n0.1,0.2,0.5\n0.2,0.3,-0.5\n0.3,0.4,0.25\n"
USUAL_CSV = CSV.replace("x,y,torque", "obs_0,obs_1,action")


def samples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(start, **names):
    """The one sample of the page on formats that holds `start`."""
    (code,) = (code for code in samples("docs/data-formats.md") if start in code)
    exec(code, names := {"cds": cds, **names})
    return names


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_page_has_a_sample_that_no_test_runs():
    with_code = {page.stem for page in PAGES if samples(page)}
    apart = "adding-a-domain", "cameras", "data-formats", "serving"
    assert with_code == {*RUN_WHOLE, *apart, "README"}
    assert len(samples("docs/data-formats.md")) == 6


@pytest.mark.filterwarnings("ignore::cds_jax.CdsWarning")
def test_the_readme_trains_a_policy(tmp_path, monkeypatch):
    with h5py.File("left.hdf5", "w") as file:
        file.update({"observations": STATES, "actions": ACTIONS})
    (tmp_path / "right.csv").write_text(
        "obs_0,obs_1,action,reward\n" + "".join(f"0.{i},0.5,0.{i},{i}\n" for i in range(6))
    )
    short = cds.default_config()
    short.steps, short.network.hidden = 2, (8,)
    monkeypatch.setattr(cds, "default_config", lambda: short, raising=False)
    exec(*samples("README.md"), names := {"observation": STATES[0]})
    assert names["action"].shape == (1,)


def test_a_table_and_several_files(tmp_path):
    (tmp_path / "log.csv").write_text(CSV)
    assert run('"log.csv"')["dataset"].actions.tolist() == [[0.5], [-0.5]]
    (tmp_path / "logs").mkdir()
    for name in ("monday.csv", "tuesday.csv", "logs/a.csv"):
        (tmp_path / name).write_text(USUAL_CSV)
    run("monday.csv")


def test_a_lerobot_task(tmp_path):
    folder = tmp_path / "lerobot" / "folder"
    (folder / "data").mkdir(parents=True)
    (folder / "meta").mkdir()
    ids = np.arange(6) // 3
    columns = {"observation.state": STATES, "action": ACTIONS, "episode_index": ids}
    columns |= {"task_index": ids, "frame_index": np.arange(6) % 3}
    pq.write_table(pa.table({k: list(v) for k, v in columns.items()}), folder / "data/0.parquet")
    features = {k: {"dtype": str(v.dtype), "shape": v.shape[1:] or [1]} for k, v in columns.items()}
    info = {"codebase_version": "v2.1", "features": features}
    (folder / "meta/info.json").write_text(json.dumps(info))
    tasks = [{"task_index": 0, "task": "wave"}, {"task_index": 1, "task": "pick the bottle"}]
    (folder / "meta/tasks.jsonl").write_text("\n".join(map(json.dumps, tasks)))
    np.testing.assert_allclose(run("lerobot/folder")["dataset"].observations, STATES[3:5], 1e-6)


def test_a_zipped_zarr_store():
    root = zarr.open_group("demos", mode="w")
    arrays = {"data/robot_eef_pose": STATES, "data/robot_joint": STATES, "data/action": ACTIONS}
    for name, array in {**arrays, "meta/episode_ends": np.array([6])}.items():
        root.create_array(name, shape=array.shape, dtype=array.dtype)[:] = array
    shutil.make_archive("demos.zarr", "zip", "demos")
    run("demos.zarr.zip")


def assert_converted():
    dataset = cds.load_dataset("converted/*.npz")
    np.testing.assert_allclose(dataset.observations, STATES[:5], 1e-6)
    np.testing.assert_allclose(dataset.next_observations, STATES[1:], 1e-6)
    np.testing.assert_allclose(dataset.actions, ACTIONS[:5], 1e-6)
    assert dataset.terminals.tolist() == [False] * 4 + [True]


def test_the_rlds_recipe_with_a_stand_in_for_tensorflow(monkeypatch):
    steps = [
        {"observation": {"state": state}, "action": action, "reward": 1.0, "is_terminal": i == 5}
        for i, (state, action) in enumerate(zip(STATES, ACTIONS, strict=True))
    ]
    builder = types.SimpleNamespace(as_dataset=lambda split: [{"steps": steps}])
    tfds = types.SimpleNamespace(builder_from_directory=lambda _: builder, as_numpy=list)
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", tfds)
    run("tfds")
    assert_converted()


def test_the_rllib_recipe_with_a_stand_in_for_ray(monkeypatch):
    columns = {"obs": STATES[:5], "new_obs": STATES[1:], "actions": ACTIONS[:5]}
    columns |= {"terminateds": np.arange(5) == 4, "eps_id": np.full(5, 7)}
    policies = types.SimpleNamespace(policy_batches={"default_policy": columns})
    batch = types.SimpleNamespace(as_multi_agent=lambda: policies)
    reader = types.SimpleNamespace(read_all_files=lambda: [batch])
    offline = types.SimpleNamespace(JsonReader=lambda _: reader)
    monkeypatch.setitem(sys.modules, "ray.rllib.offline", offline)
    run("JsonReader")
    assert_converted()
