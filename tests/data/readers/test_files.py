"""HDF5 and .npz in their layouts, and files that are not what they seem."""

import io
import pathlib
import pickle
import subprocess
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest

from cds_jax.data.layout import flatten_observation
from cds_jax.data.readers import load_dataset
from cds_jax.errors import CdsError

HERE = pathlib.Path(__file__).parent


def test_the_format_is_told_from_the_content(log, assert_is_log, write_hdf5, tmp_path):
    assert_is_log(load_dataset(write_hdf5(log, "really_hdf5.npz")))
    with open(tmp_path / "really_npz.hdf5", "wb") as file:
        np.savez_compressed(file, **log, settings={"unused": "pickle"})
    assert_is_log(load_dataset(tmp_path / "really_npz.hdf5"))


@pytest.mark.parametrize("name", ["d3rlpy2.h5", "d3rlpy2_tuple.h5"])
def test_d3rlpy_2(name):
    """Written by d3rlpy 2.8.1 with `MDPDataset(...).dump(file)`, which counted 6 transitions.

    Row i of 7 has observation [2i, 2i + 1], action i / 8 - 0.3125 and reward 10 i. Row 3 is a
    timeout and row 6 a terminal. The tuple's second entry is [-2i].
    """
    dataset = load_dataset(HERE / name)
    rows = np.array([0, 1, 2, 4, 5, 6])
    np.testing.assert_array_equal(dataset.observations[:, :2], np.c_[2 * rows, 2 * rows + 1])
    np.testing.assert_array_equal(dataset.actions[:, 0], rows / 8 - 0.3125)
    np.testing.assert_array_equal(dataset.rewards, 10 * rows)
    assert dataset.next_observations[:, 0].tolist() == [2, 4, 6, 10, 12, 12]
    assert dataset.terminals.tolist() == [0, 0, 0, 0, 0, 1]
    assert dataset.episode_ends.tolist() == [0, 0, 1, 0, 0, 1]
    if "tuple" in name:
        flat = flatten_observation(([2, 3], [-2]), dataset.observation_layout)
        assert flat.tolist() == dataset.observations[1].tolist() == [2, 3, -2]


def test_robomimic_demos_keep_their_order_and_outlast_success(write_hdf5):
    arrays = {"mask/train": np.array([b"demo_10", b"demo_99"])}
    for demo in (10, 2):
        arrays[f"data/demo_{demo}/obs/x"] = demo + np.arange(3) / 4
        arrays[f"data/demo_{demo}/actions"] = np.zeros((3, 1))
        arrays[f"data/demo_{demo}/dones"] = [0, 1, 1]
    path = write_hdf5(arrays)
    dataset = load_dataset(path)
    assert dataset.next_observations[:, 0].tolist() == [2.25, 2.5, 2.5, 10.25, 10.5, 10.5]
    assert (dataset.num_episodes, dataset.terminals.sum()) == (2, 4)
    assert load_dataset(path, mask="train").observations[:, 0].tolist() == [10, 10.25, 10.5]


def test_ogbench_terminals_are_time_limits(tmp_path):
    path = tmp_path / "maze.npz"
    log = {"observations": np.arange(6.0), "actions": np.zeros(6), "terminals": [0, 0, 1] * 2}
    np.savez(path, **log)
    assert load_dataset(path).terminals.sum() == 2  # Even spacing says nothing.
    np.savez(path, **log, qpos=np.zeros(6), qvel=np.zeros(6))
    dataset = load_dataset(path)
    assert dataset.next_observations[:, 0].tolist() == [1, 2, 4, 5]
    assert not dataset.terminals.any()
    assert load_dataset(path, keys={"terminals": "terminals"}).terminals.sum() == 2


def test_a_folder_of_episodes(log, assert_is_log, tmp_path):
    for number, rows in ((2, slice(3)), (10, slice(3, 5))):
        np.savez(
            tmp_path / f"episode_{number}.npz",
            obs=np.r_[log["observations"][rows], log["next_observations"][rows][-1:]],
            action=log["actions"][rows],
            reward=log["rewards"][rows],
            terminated=number == 10,
            episode=number,
        )
    assert_is_log(load_dataset(tmp_path))
    np.savez(tmp_path / "z.npz", obs=np.ones((2, 3)), action=[0.5], reward=[1], terminated=False)
    with pytest.raises(CdsError, match=r"z\.npz: 'obs' is 3 wide"):
        load_dataset(tmp_path)


def test_episodes_that_open_with_a_dummy_step(tmp_path):
    np.savez(
        tmp_path / "0.npz",
        observation=[10.0, 11, 12],
        action=[0, 0.25, 0.5],
        reward=[0.0, 1, 2],
        discount=[1.0, 1, 0],
    )
    dataset = load_dataset(tmp_path)
    table = np.c_[dataset.observations, dataset.actions, dataset.rewards, dataset.next_observations]
    assert table.tolist() == [[10, 0.25, 1, 11], [11, 0.5, 2, 12]]
    assert dataset.terminals.tolist() == [False, True]


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


def test_a_pickled_array_is_refused_unread(log, tmp_path):
    np.savez(tmp_path / "log.npz", **log | {"observations": np.array([Unpickled()] * 5)})
    with pytest.raises(CdsError, match=r"log\.npz: 'observations' is pickled"):
        load_dataset(tmp_path / "log.npz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html>\n<html>Not found</html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (pickle.dumps(Unpickled()), "pickle"),
        (b'{"type": "SampleBatch"}', "JSON.*RLlib"),
        (b"\x1f\x8b\x08", "compressed"),
        (bytes(range(256)), "none of the formats"),
        (b"Access denied", "none of the formats"),
    ],
)
def test_files_that_hold_something_else(tmp_path, content, message):
    (tmp_path / "log.hdf5").write_bytes(content)
    with pytest.raises(CdsError, match=rf"log\.hdf5: .*{message}"):
        load_dataset(tmp_path / "log.hdf5")


def test_a_tensorflow_datasets_folder(tmp_path):
    shard = tmp_path / "bridge/1.0.0/bridge-train.tfrecord-00000-of-00002"
    shard.parent.mkdir(parents=True)
    shard.write_bytes(bytes(40))
    for source in (shard, *shard.parents[:2]):
        with pytest.raises(CdsError, match=r"RLDS.*recipe"):
            load_dataset(source)


def test_truncated_files_are_named(log, write_hdf5, tmp_path):
    np.savez(tmp_path / "log.npz", **log)
    for path in (write_hdf5(log), tmp_path / "log.npz"):
        whole = path.read_bytes()
        for size in (6, 100, len(whole) // 2, len(whole) - 30):
            path.write_bytes(whole[:size])
            with pytest.raises(CdsError, match=f"{path.name}: .*cut short"):
                load_dataset(path)


def test_what_is_no_source(tmp_path):
    for source, message in ((tmp_path / "x", "no such file"), (tmp_path, "no .npz"), (3, "int")):
        with pytest.raises(CdsError, match=message):
            load_dataset(source)


def test_a_huge_declared_size_is_refused_before_reading(tmp_path):
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        for name in ("observations", "actions"):
            file.create_dataset(name, (10**12, 2), "f4", chunks=(10, 2))
    header = io.BytesIO()
    layout = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        for name in ("observations", "actions"):
            archive.writestr(f"{name}.npy", header.getvalue())
    for name in ("log.hdf5", "log.npz"):
        with pytest.raises(CdsError, match=r"declares 16,000,000,000,000 bytes.*max_bytes"):
            load_dataset(tmp_path / name)


@pytest.mark.parametrize("kind", ["link", "virtual", "storage"])
def test_data_in_other_files_is_refused(log, write_hdf5, tmp_path, kind):
    other = str(write_hdf5({"rewards": log.pop("rewards")}, "other.hdf5"))
    with h5py.File(write_hdf5(log), "a") as file:
        if kind == "link":
            file["rewards"] = h5py.ExternalLink(other, "rewards")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((5,), "f4")
            layout[:] = h5py.VirtualSource(other, "rewards", (5,))
            file.create_virtual_dataset("rewards", layout)
        else:
            file.create_dataset("rewards", (5,), "f4", external=[(other, 0, 20)])
    with pytest.raises(CdsError, match="'rewards' points to data in another file"):
        load_dataset(tmp_path / "log.hdf5")


def test_loading_needs_little_more_memory_than_its_result(write_hdf5):
    rows = 200_000
    arrays = {
        "observations": np.ones((rows, 17), np.float32),
        "actions": np.ones((rows, 6), np.float32),
        "timeouts": np.arange(rows) % 1000 == 999,
    }
    path = write_hdf5(arrays)
    tracemalloc.start()
    try:
        load_dataset(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.25 * rows * (17 + 6 + 17) * 4


def test_importing_the_readers_loads_no_optional_package():
    code = "import sys, cds_jax.data.readers; assert not {'minari', 'zarr'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=HERE.parents[2], check=True)
