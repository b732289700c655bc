import json
import pickle
import shutil
import sys

import numpy as np
import pytest
import zarr

from cds_jax import CdsError, load_dataset

ROWS = np.arange(1, 10, dtype=np.float32)


@pytest.fixture(params=[2, 3])
def write(tmp_path, request):
    def write(ends=(3, 7, 9), **extra):
        root = zarr.open_group(tmp_path / "log.zarr", mode="w", zarr_format=request.param)
        data = {"state": np.stack([ROWS, -ROWS], 1), "action": ROWS[:, None] / 2, **extra}
        arrays = {f"data/{name}": array for name, array in data.items() if array is not None}
        for name, array in {**arrays, "meta/episode_ends": np.array(ends)}.items():
            layout = {"shape": array.shape, "dtype": array.dtype, "chunks": (4, *array.shape[1:])}
            root.create_array(name, **layout)[:] = array
        return tmp_path / "log.zarr"

    write.format = request.param
    return write


def zipped(folder, nested=False):
    where = (folder.parent, folder.name) if nested else (folder,)
    return shutil.make_archive(folder, "zip", *where)


def chunk(folder, name, number):
    files = (folder / name).rglob("*")
    return sorted(path for path in files if path.is_file() and path.name[0].isdigit())[number]


def edit_metadata(folder, name, **changes):
    (path,) = (p for p in (folder / name).iterdir() if p.name in (".zarray", "zarr.json"))
    metadata = json.loads(path.read_text())
    path.write_text(json.dumps(metadata | {k: v for k, v in changes.items() if k in metadata}))


@pytest.mark.parametrize("pack", [str, zipped, lambda folder: zipped(folder, nested=True)])
def test_offsets_split_the_episodes(write, pack):
    data = load_dataset(pack(write(reward=ROWS)))
    assert data.observations[:, 0].tolist() == data.rewards.tolist() == [1, 2, 4, 5, 6, 8]
    assert data.next_observations[:, 0].tolist() == [2, 3, 5, 6, 7, 9]
    assert data.num_episodes == 3 and not data.terminals.any() and len(data.notes) == 1


def test_shards_are_read(write):
    if write.format == 3:
        folder = write()
        state = np.stack([ROWS, ROWS], 1)
        layout = {"shape": (9, 2), "dtype": "f4", "chunks": (2, 2), "shards": (4, 2)}
        zarr.create_array(folder / "data/state", **layout, overwrite=True)[:] = state
        assert load_dataset(zipped(folder)).observations[:, 1].tolist() == [1, 2, 4, 5, 6, 8]


def test_images_are_left_out_whatever_their_codec(write):
    folder = write(img=np.ones((9, 4, 4, 3), np.float32))
    codec = "imagecodecs_jpegxl"
    edit_metadata(folder, "data/img", compressor={"id": codec}, codecs=[{"name": codec}])
    for source in (folder, zipped(folder)):
        assert "Images were left out" in load_dataset(source).notes[0]
    with pytest.raises(CdsError, match="holds images"):
        load_dataset(folder, keys={"observations": "img"})


def test_arrays_are_chosen_with_keys(write):
    folder = write(state=None, pose=ROWS[:, None], grip=-ROWS)
    with pytest.raises(CdsError, match=r"no observations among.*pose"):
        load_dataset(folder)
    data = load_dataset(folder, keys={"observations": ["pose", "grip"]})
    assert data.observations[0].tolist() == [1, -1]


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


@pytest.mark.parametrize("name", ["data/state", "meta/episode_ends"])
def test_pickles_are_not_decoded(write, name):
    folder = write()
    codecs = [{"name": "sharding_indexed", "configuration": {"codecs": ["numcodecs.pickle"]}}]
    edit_metadata(folder, name, filters=[{"id": "pickle"}], compressor=None, codecs=codecs)
    chunk(folder, name, 0).write_bytes(pickle.dumps(Unpickled()))
    with pytest.raises(CdsError, match=f"{name} is not decoded"):
        load_dataset(folder)


@pytest.mark.parametrize("name", ["data/state", "data/action", "meta/episode_ends"])
def test_damaged_and_missing_chunks_are_named(write, name):
    folder = write()
    file = chunk(folder, name, -1)
    for content in (file.read_bytes()[:-3], b""):
        file.write_bytes(content)
        with pytest.raises(CdsError, match=f"{name.split('/')[1]}.*cut short"):
            load_dataset(folder)
    file.unlink()
    for source in (folder, zipped(folder)):
        with pytest.raises(CdsError, match=f"missing.*{file.relative_to(folder)}"):
            load_dataset(source)


def test_a_sparse_reward_loads_and_its_unstored_chunks_are_noted(write):
    data = load_dataset(write(reward=(ROWS == 2).astype(np.float32)))
    assert data.rewards.tolist() == [0, 1, 0, 0, 0, 0]
    assert "data/reward has chunks that are missing, the first from row 4" in data.notes[0]


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ((3, 4, 2), "falls to 2"),
        ((3, 7), "ends at 7"),
        ((3, 12), "ends at 12"),
        ((2.5, 9), "whole"),
    ],
)
def test_offsets_that_do_not_fit(write, ends, message):
    with pytest.raises(CdsError, match=message):
        load_dataset(write(ends))


def test_a_huge_declared_size_is_refused_before_reading(write):
    folder = write((3, 10**12))
    for name in ("data/state", "data/action"):
        edit_metadata(folder, name, shape=[10**12, 2])
    with pytest.raises(CdsError, match="max_bytes"):
        load_dataset(folder)


def test_another_layout_and_a_missing_extra(write, monkeypatch):
    folder = write()
    with pytest.raises(CdsError, match="without meta/episode_ends"):
        load_dataset(folder / "data")
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(CdsError, match=r"pip install .*\[zarr\]"):
        load_dataset(folder)


def test_the_real_push_t(real_data):
    data = load_dataset(real_data / "zarr/pusht.zarr")
    assert (len(data), data.num_episodes, len(data.notes)) == (25_444, 206, 1)
    # The pusher never moves this far in a step, but it does at most resets.
    assert abs(data.next_observations - data.observations)[:, :2].max() < 100
