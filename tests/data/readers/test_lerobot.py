import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cds_jax import CdsError, load_dataset, load_tasks, with_success
from cds_jax.data.layout import flatten_observation
from tests.processes import launch

LENGTHS, TASKS = [3, 4, 2], ["pick, gently", "place"]
FILES = {
    2: [f"data/chunk-000/episode_00000{i}.parquet" for i in range(3)],
    3: [f"data/chunk-000/file-00{i}.parquet" for i in (0, 0, 1)],
}
LAST = np.isin(np.arange(9), [2, 6, 8])


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


@pytest.fixture
def write(tmp_path, version):
    """Nine frames whose state is (row, -row). The second episode has the second task."""

    def write(extra=None, name="robot", joints=("hip", "knee"), **changes):
        folder, rows = tmp_path / name, np.arange(9, dtype=np.float32)
        ids = np.repeat(np.arange(3), LENGTHS)
        by_joint = {"hip": rows, "knee": -rows}
        columns = {
            "observation.state": np.stack([by_joint[joint] for joint in joints], 1),
            "action": np.stack([by_joint[joint] / 2 for joint in joints], 1),
            "frame_index": np.concatenate([np.arange(length) for length in LENGTHS]),
            "episode_index": ids,
            "task_index": ids % 2,
            **(extra or {}),
        }
        features = {
            key: {"dtype": str(a.dtype), "shape": a.shape[1:] or [1]} for key, a in columns.items()
        }
        features["observation.state"]["names"] = {"motors": joints}
        features["action"]["names"] = joints
        features["observation.images.top"] = {"dtype": "video", "shape": [4, 4, 3]}
        (folder / "data/chunk-000").mkdir(parents=True)
        (folder / "meta").mkdir()
        table = pa.table({key: list(a) if a.ndim > 1 else a for key, a in columns.items()})
        for file in set(FILES[version]):
            pq.write_table(table.filter(np.array(FILES[version])[ids] == file), folder / file)
        episodes = [{"episode_index": i, "length": n} for i, n in enumerate(LENGTHS)]
        if version == 2:
            tasks = [{"task_index": i, "task": task} for i, task in enumerate(TASKS)]
            for stem, lines in (("episodes", episodes), ("tasks", tasks)):
                (folder / f"meta/{stem}.jsonl").write_text("\n".join(map(json.dumps, lines)))
        else:
            (folder / "meta/episodes/chunk-000").mkdir(parents=True)
            for episode, file in zip(episodes, (0, 0, 1), strict=True):
                episode |= {"data/chunk_index": 0, "data/file_index": file}
            listing = folder / "meta/episodes/chunk-000/file-000.parquet"
            pq.write_table(pa.Table.from_pylist(episodes), listing)
            tasks = pa.table({"task_index": [0, 1], "__index_level_0__": TASKS})
            pq.write_table(tasks, folder / "meta/tasks.parquet")
        info = {"codebase_version": f"v{version}.0", "total_episodes": 3, "total_frames": 9}
        (folder / "meta/info.json").write_text(json.dumps(info | {"features": features} | changes))
        return folder

    return write


def test_no_transition_crosses_an_episode(write):
    data = load_dataset(write())
    assert data.observations[:, 0].tolist() == data.source_rows.tolist() == [0, 1, 3, 4, 5, 7]
    assert data.next_observations[:, 0].tolist() == [1, 2, 4, 5, 6, 8]
    assert data.actions[:, 0].tolist() == [0, 0.5, 1.5, 2, 2.5, 3.5]
    assert data.num_episodes == 3 and data.rewards is None and not data.terminals.any()
    assert data.observation_names == data.action_names == ("hip", "knee")
    videos, tasks, _ = data.notes
    assert "Videos" in videos and "observation.images.top" in videos
    assert "2 tasks are mixed: 'pick, gently', 'place'" in tasks


def test_a_task_picks_its_episodes(write):
    folder = write()
    data = load_dataset(folder, task="pick, gently")
    assert data.observations[:, 0].tolist() == data.source_rows.tolist() == [0, 1, 7]
    assert "mixed" not in " ".join(data.notes)
    both = load_dataset([folder, write(name="other")], task="place")
    assert both.source_rows.tolist() == [3, 4, 5, 12, 13, 14]
    with pytest.raises(CdsError, match=r"'plase'.*Choose from: 'pick, gently', 'place'"):
        load_dataset(folder, task="plase")


def test_describe_takes_a_task(write):
    out, _ = launch("describe", write(), "--task=place", "--json")
    assert json.loads(out)["transitions"] == 3


def test_other_formats_have_no_tasks(log, write_hdf5):
    for source in (log, write_hdf5(log), load_dataset(log)):
        with pytest.raises(CdsError, match="only LeRobot"):
            load_dataset(source, task="place")


def test_observations_keep_lerobots_keys(write):
    folder = write({"observation.environment_state": np.arange(9.0) + 10})
    data = load_dataset(folder)
    frame = {"observation.environment_state": [11.0], "observation.state": [1.0, -1.0]}
    flat = flatten_observation(frame, data.observation_layout)
    assert flat.tolist() == data.observations[1].tolist() == [1, -1, 11]
    chosen = load_dataset(folder, keys={"observations": "observation.state"})
    assert chosen.observation_layout == (("observation.state", (2,)),)
    assert "not used: observation.environment_state" in " ".join(chosen.notes)


def test_joints_are_matched_by_name(write):
    data = load_dataset([write(), write(name="other", joints=("knee", "hip"))])
    np.testing.assert_array_equal(data.observations[:6], data.observations[6:])
    np.testing.assert_array_equal(data.actions[:6], data.actions[6:])


def test_the_end_of_a_demonstration_is_no_terminal(write):
    folder = write({"next.done": LAST})
    data = load_dataset(folder)
    assert len(data) == 6 and not data.terminals.any() and "next.done" in " ".join(data.notes)
    for column in ("next.done", "episode_ends"):
        assert load_dataset(folder, keys={"terminals": column}).terminals.tolist() == list(LAST)


def test_a_reward_on_the_last_frame_is_kept(write):
    columns = {"next.done": LAST, "next.reward": LAST.astype(np.float32)}
    data = load_dataset(write(columns))
    assert data.rewards.sum() == data.terminals.sum() == 3
    folder = write(columns | {"next.truncated": np.arange(9) == 6}, name="cut")
    assert load_dataset(folder).rewards.sum() == 3
    cut = load_dataset(folder, keep_last=False)
    assert cut.observations[cut.terminals, 0].tolist() == [2, 8]


def test_a_dropped_frame_is_not_stepped_over(write):
    data = load_dataset(write({"frame_index": np.array([0, 1, 2, 0, 1, 3, 4, 0, 1])}))
    assert data.observations[:, 0].tolist() == [0, 1, 3, 5, 7]


def test_a_bad_value_is_named_with_its_file(write, version):
    folder = write({"next.reward": np.where(np.arange(9) == 4, np.nan, 0)})
    with pytest.raises(CdsError, match=f"NaN in row . of {FILES[version][1]}"):
        load_dataset(folder)


def test_missing_and_truncated_files_are_named(write, version):
    folder, file = write(), FILES[version][2]
    pq.write_table(pq.read_table(folder / file).slice(1), folder / file)
    with pytest.raises(CdsError, match="1 frames of episode 2, but meta/episodes states 2"):
        load_dataset(folder)
    (folder / file).write_bytes((folder / file).read_bytes()[:-20])
    with pytest.raises(CdsError, match=f"{file}: .*cut short"):
        load_dataset(folder)
    for name in (file, "meta/info.json"):
        (folder / name).unlink()
        with pytest.raises(CdsError, match=f"{name} is missing|0 frames of episode 2"):
            load_dataset(folder)


def test_truncated_metadata_is_named(write):
    folder = write()
    for path in (folder / "meta").rglob("*.*"):
        whole = path.read_bytes()
        path.write_bytes(whole[:-9])
        with pytest.raises(CdsError, match=f"{path.name}.*cut short"):
            load_dataset(folder)
        path.write_bytes(whole)


def test_metadata_saved_on_windows(write):
    folder = write()
    for path in (folder / "meta").glob("*.json*"):
        path.write_text(path.read_text() + "\n\n", "utf-16", newline="\r\n")
    assert len(load_dataset(folder, task="place")) == 3


def test_paths_stay_inside_the_folder(write, version, tmp_path):
    outside = write(name="outside") / FILES[version][0]
    for name, path in (("up", f"../{outside.relative_to(tmp_path)}"), ("absolute", str(outside))):
        with pytest.raises(CdsError, match="leads outside"):
            load_dataset(write(name=name, data_path=path))


def test_a_hugging_face_cache_of_links_is_read(write, version, tmp_path):
    file = write() / FILES[version][0]
    file.symlink_to(shutil.move(file, tmp_path / "blob"))
    assert len(load_dataset(tmp_path / "robot")) == 6


def test_sizes_and_versions_are_checked(write):
    with pytest.raises(CdsError, match="max_bytes"):
        load_dataset(write(total_frames=10**12))
    with pytest.raises(CdsError, match="max_bytes"):
        load_dataset(write(name="modest"), task="place", max_bytes=50)
    with pytest.raises(CdsError, match=r"v1\.6.*Convert"):
        load_dataset(write(name="old", codebase_version="v1.6"))


def test_counts_must_agree_with_the_metadata(write):
    for what, count in (("frames", 8), ("frames", 10), ("episodes", 4)):
        with pytest.raises(CdsError, match=f"{what}, but meta/info.json states {count}"):
            load_dataset(write(name=f"{what}{count}", **{f"total_{what}": count}))


def test_a_joint_is_called_by_its_name(write):
    with pytest.raises(CdsError, match="'knee' is empty or NaN in row 0"):
        load_dataset(write({"action": np.tile([0.5, np.nan], (9, 1))}))


def test_a_real_folder(real_data):
    folder = real_data / "lerobot/g1_bottle_v2"
    data = load_dataset(folder, task="Pick up the yellow bottle on the table.")
    assert (len(data), data.num_episodes) == (35_865, 100)
    last = pq.read_table(folder / "data/chunk-000/episode_000099.parquet").to_pydict()
    assert data.next_observations[-1].tolist() == last["observation.state"][-1]
    assert data.actions[-1].tolist() == last["action"][-2]
    assert data.source_rows[-1] == last["index"][-2]
    assert data.action_names[3] == "kLeftElbow"
    assert [note.split()[0] for note in data.notes] == ["Videos", "Left"]


def test_each_language_task_becomes_a_task(write):
    tasks = load_tasks(folder := write())
    assert [task.name for task in tasks] == TASKS
    for task in tasks:
        alone = load_dataset(folder, task=task.name)
        np.testing.assert_array_equal(task.data.observations, alone.observations)
        assert task.data.rewards is None and not task.data.infos
        assert "mixed" not in " ".join(task.data.notes)
    rewards = [task.data.rewards.tolist() for task in load_tasks(folder, failed=[2])]
    assert rewards == [[0, 1, 0], [0, 0, 1]]
    assert load_tasks(folder, failed=[])[0].data.rewards.tolist() == [0, 1, 1]


def test_failed_episodes_go_by_their_index_in_the_folder(write):
    data = load_dataset(write(), task=TASKS[0])
    assert with_success(data, failed=[2]).rewards.tolist() == [0, 1, 0]
    with pytest.raises(CdsError, match=r"failed names 1, but .* episodes 0, 2"):
        with_success(data, failed=[1])
