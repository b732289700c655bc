"""Frames show the number of their row, so a test can see which one a transition got."""

import io
import json
import shutil
import tracemalloc

import av
import gymnasium as gym
import h5py
import minari
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from PIL import Image

from cds_jax import CdsError, ImageEpisode, load_dataset, load_tasks, write_images

ROWS, LENGTHS, FPS = np.arange(9), [3, 4, 2], 10
STATES, ACTIONS = np.float32(ROWS[:, None]), np.float32(ROWS[:, None] / 2)
PAIRS = [[0, 1], [1, 2], [3, 4], [4, 5], [5, 6], [7, 8]]
TOP, WRIST = "observation.images.top", "observation.images.wrist"
SHAPES = {TOP: (64, 64, 3), WRIST: (64, 96, 3)}


def frames(rows, shape=(32, 32, 3)):
    return np.multiply.outer(20 * np.asarray(rows) + 10, np.ones(shape)).astype(np.uint8)


def shown(data, key):
    """The rows that each transition's two frames show."""
    return (data.cameras[key][data.frames].mean(axis=(2, 3, 4)) // 20).tolist()


def write_video(path, images, codec="libx264", times=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w", options={"movflags": "faststart"}) as video:
        stream = video.add_stream(codec, FPS, options={"g": "2"})
        stream.height, stream.width = images.shape[1:3]
        for time, image in zip(times or range(len(images)), images, strict=True):
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts = time
            video.mux(stream.encode(frame))
        video.mux(stream.encode())


def png(image):
    Image.fromarray(image).save(file := io.BytesIO(), "PNG")
    return {"bytes": file.getvalue(), "path": "frame.png"}


def lerobot(folder, version=2, codec="libx264", **changes):
    """Without a codec, the images are embedded. In v3 the episodes share one video."""
    ids, steps = np.repeat(range(3), LENGTHS), np.concatenate([np.arange(n) for n in LENGTHS])
    columns = {"observation.state": list(STATES), "action": list(ACTIONS), "episode_index": ids}
    columns |= {"frame_index": steps, "timestamp": np.float32(steps / FPS), "task_index": ids % 2}
    features = {name: {"dtype": "float32", "shape": [1]} for name in columns}
    episodes = [{"episode_index": i, "length": n} for i, n in enumerate(LENGTHS)]
    template = {
        2: "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4",
        3: "videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4",
    }[version]
    for key, shape in SHAPES.items():
        features[key] = {"dtype": "video" if codec else "image", "shape": shape}
        if not codec:
            columns[key] = list(map(png, frames(ROWS, shape)))
        elif version == 3:
            write_video(folder / f"videos/{key}/chunk-000/file-000.mp4", frames(ROWS, shape), codec)
            for episode, start in zip(episodes, (0, 0.3, 0.7), strict=True):
                place = {"chunk_index": 0, "file_index": 0, "from_timestamp": float(start)}
                episode |= {f"videos/{key}/{name}": value for name, value in place.items()}
        else:
            for i in range(3):
                path = folder / f"videos/chunk-000/{key}/episode_00000{i}.mp4"
                write_video(path, frames(ROWS[ids == i], shape), codec)
    for inner in ("data/chunk-000", "meta"):
        (folder / inner).mkdir(parents=True)
    pq.write_table(pa.table(columns), folder / "data/chunk-000/file-000.parquet", row_group_size=2)
    pq.write_table(pa.Table.from_pylist(episodes), folder / "meta/episodes.parquet")
    info = {"codebase_version": f"v{version}.0", "features": features, "video_path": template}
    (folder / "meta/info.json").write_text(json.dumps(info | changes))
    return folder


@pytest.mark.parametrize(
    ("version", "codec"), [(2, "libx264"), (3, "libx264"), (3, "libsvtav1"), (3, None)]
)
def test_lerobot_rows_get_their_frames(tmp_path, version, codec):
    folder = lerobot(tmp_path, version, codec)
    data = load_dataset(folder, cameras=True)
    assert {key: camera.shape for key, camera in data.cameras.items()} == SHAPES
    assert shown(data, TOP) == shown(data, WRIST) == PAIRS
    assert data.observation_layout == (("observation.state", (1,)),)
    some = load_dataset(folder, cameras=[WRIST], episodes=[2, 1])
    assert list(some.cameras) == [WRIST] and shown(some, WRIST) == PAIRS[2:]
    assert [shown(task.data, TOP) for task in load_tasks(folder, cameras=True)] == [
        [[0, 1], [1, 2], [7, 8]],
        PAIRS[2:5],
    ]


def test_frames_go_by_their_time_and_not_by_their_number(tmp_path):
    video = lerobot(tmp_path) / f"videos/chunk-000/{TOP}/episode_000001.mp4"
    write_video(video, frames([3, 5, 6, 6], SHAPES[TOP]), times=[0, 2, 3, 4])
    with pytest.raises(CdsError, match=r"000001.mp4, episode 1: it has no frame at 0.1000 s"):
        shown(load_dataset(tmp_path, cameras=True), TOP)


def damage_the_middle(video):
    content = video.read_bytes()
    start = content.index(b"mdat") + 4
    video.write_bytes(content[:start] + b"\xff" * (len(content) - start))


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda video: video.unlink(), "missing"),
        (lambda video: write_video(video, frames([3, 4, 5], SHAPES[TOP])), "ends at 0.3000 s"),
        (lambda video: video.write_text("version https://git-lfs"), "damaged"),
        (damage_the_middle, "damaged|ends before"),
        (lambda video: write_video(video, frames([3, 4, 5, 6])), r"\(32, 32, 3\), but"),
    ],
)
def test_a_bad_video_is_named_with_its_episode(tmp_path, damage, said):
    damage(lerobot(tmp_path) / f"videos/chunk-000/{TOP}/episode_000001.mp4")
    with pytest.raises(CdsError, match=said) as caught:
        shown(load_dataset(tmp_path, cameras=True), TOP)
    assert "episode_000001.mp4" in str(caught.value) and "episode 1" in str(caught.value)
    assert shown(load_dataset(tmp_path, cameras=True, episodes=[2]), TOP) == [[7, 8]]


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        ({"video_path": "../{episode_index}.mp4"}, {"cameras": True}, "outside the folder"),
        ({}, {"cameras": ["observation.images.tip"]}, "Did you mean 'observation.images.top'"),
        ({}, {"episodes": [3]}, "episodes names 3"),
    ],
)
def test_mistakes_in_a_lerobot_request(tmp_path, changes, options, said):
    with pytest.raises(CdsError, match=said):
        load_dataset(lerobot(tmp_path, codec=changes and "libx264", **changes), **options)


def write_zarr(path, images):
    root = zarr.open_group(path, mode="w")
    arrays = {
        "data/state": STATES,
        "data/action": ACTIONS,
        "meta/episode_ends": np.array([3, 7, 9]),
    }
    for name, array in (arrays | {"data/img": images}).items():
        root.create_array(name, data=array, chunks=(2, *array.shape[1:]))
    return path


@pytest.mark.parametrize(
    "stored",
    [
        lambda x: x,
        np.float32,
        lambda x: x / 255,
        lambda x: x.transpose(0, 3, 1, 2),
        lambda x: x[..., 0],
    ],
    ids=["uint8", "floats to 255", "floats to 1", "channels first", "grey"],
)
def test_zarr_images_come_as_rgb_however_they_are_stored(tmp_path, stored):
    images = frames(ROWS, (8, 12, 3)) + np.arange(12, dtype=np.uint8)[:, None]
    folder = write_zarr(tmp_path / "log.zarr", stored(images))
    for source in (folder, shutil.make_archive(folder, "zip", folder)):
        data = load_dataset(source, cameras=True)
        np.testing.assert_array_equal(data.cameras["img"][data.frames], images[PAIRS], strict=True)
        assert data.observation_layout == (("state", (1,)),)


def test_a_lost_chunk_of_images_is_not_read_as_black(tmp_path):
    shutil.rmtree(write_zarr(tmp_path, frames(ROWS)) / "data/img/c/2")
    with pytest.raises(CdsError, match=r"data/img/c/2/0/0/0 .* is missing"):
        shown(load_dataset(tmp_path, cameras=True), "img")


def test_memory_does_not_grow_with_the_frames(tmp_path, monkeypatch):
    monkeypatch.setattr("cds_jax.data.readers.cameras.CLIP_BYTES", 2**19)
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("observations", (2_000, 64, 64, 3), "u1", fillvalue=1)  # 25 MB
        file["actions"] = np.ones((2_000, 1))
    tracemalloc.start()
    (camera,) = load_dataset(tmp_path / "log.h5", cameras=True).cameras.values()
    total = sum(int(frame[0, 0, 0]) for clip in camera.clips for frame in clip.read())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2_000 and peak < 5e6


def test_robomimic_keeps_its_next_frames_and_leaves_depth_out(tmp_path):
    with h5py.File(tmp_path / "lift.hdf5", "w") as file:
        for i, rows in enumerate([ROWS[:3], ROWS[4:6]]):
            file[f"data/demo_{i}/actions"] = ACTIONS[rows]
            for group, own in (("obs", rows), ("next_obs", rows + 1)):
                parts = {"eef": STATES[own], "agentview_image": frames(own)}
                parts["agentview_depth"] = np.ones((len(own), 32, 32, 1), np.float32)
                file.update({f"data/demo_{i}/{group}/{key}": x for key, x in parts.items()})
    data = load_dataset(tmp_path / "lift.hdf5", cameras=True)
    assert shown(data, "agentview_image") == [[0, 1], [1, 2], [2, 3], [4, 5], [5, 6]]
    assert data.observation_layout == (("eef", (1,)),) and "agentview_depth" in data.notes[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_minari_images_with_and_without_jpeg(tmp_path, monkeypatch, data_format):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    shapes = {"large": (32, 32, 3), "small": (8, 8, 3)}  # Minari compresses only the large ones.
    episodes = [
        minari.data_collector.EpisodeBuffer(
            observations={key: frames(rows, shape) for key, shape in shapes.items()},
            actions=ACTIONS[rows[:-1]],
            rewards=ACTIONS[rows[:-1], 0],
            terminations=rows[1:] < 0,
            truncations=rows[1:] == rows[-1],
        )
        for rows in np.split(ROWS, [3, 7])
    ]
    space = gym.spaces.Dict({key: gym.spaces.Box(0, 255, x, np.uint8) for key, x in shapes.items()})
    spaces = {"observation_space": space, "action_space": gym.spaces.Box(0, 9, (1,))}
    minari.create_dataset_from_buffers("seen-v0", episodes, **spaces, data_format=data_format)
    data = load_dataset("seen-v0", cameras=True)
    assert shown(data, "large") == shown(data, "small") == PAIRS and data.sizes[0] == 0


@pytest.mark.parametrize("width", [0, 2])
def test_image_shards_load_as_any_log_with_a_camera(tmp_path, width):
    images, states = frames(np.arange(7)), np.arange(14.0).reshape(7, 2)[:, :width]
    episodes = [
        ImageEpisode(images[:4], [[0], [1], [2]], {"a": True}, states[:4]),
        ImageEpisode(images[4:], [[4], [5]], {"b": True}, states[4:], terminated=False),
    ]
    write_images(tmp_path, episodes, episodes_per_shard=1)
    data = load_dataset(tmp_path, cameras=True, keys={"rewards": "successes/a"})
    rows = np.array([0, 1, 2, 4, 5])
    np.testing.assert_array_equal(
        data.cameras["image"][data.frames], images[rows[:, None] + [0, 1]]
    )
    np.testing.assert_array_equal(data.next_observations, states[rows + 1])
    assert data.actions[:, 0].tolist() == rows.tolist()
    assert data.rewards.tolist() == data.terminals.tolist() == [0, 0, 1, 0, 0]
    assert load_dataset(tmp_path, cameras=True).rewards is None


def arrays(rows=ROWS):
    seen = {"pixels": frames(rows), "place": STATES[rows]}
    return {"observations": seen, "actions": ACTIONS[rows], "timeouts": np.isin(rows, [2, 6, 8])}


def test_frames_follow_their_rows_through_sorting_stacking_and_joining():
    order = np.random.default_rng(0).permutation(9)
    steps = {"episode": np.repeat(range(3), LENGTHS)[order], "step": order}
    shuffled = load_dataset(arrays(order) | steps, cameras=True)
    assert sorted(shown(shuffled, "pixels")) == PAIRS

    grid = np.array([[0, 4], [1, 5], [2, 6]])  # [steps + 1, environments]
    log = {"observations": arrays(grid)["observations"], "actions": ACTIONS[grid[:2]]}
    stacked = load_dataset(log, cameras=True, time_axis=0)
    assert shown(stacked, "pixels") == [[0, 1], [1, 2], [4, 5], [5, 6]]

    both = load_dataset([stacked.select(slice(2, None)), load_dataset(arrays(), cameras=True)])
    assert shown(both, "pixels") == [[4, 5], [5, 6], *PAIRS]
    assert both.observations[:, 0].tolist() == [4, 5, 0, 1, 3, 4, 5, 7]


def test_shuffled_frames_without_a_state_are_not_taken_for_an_episode():
    rows = np.array([0, 1, 5, 3])
    log = {"observations": frames(rows), "next_observations": frames(rows + 1)}
    data = load_dataset(log | {"actions": ACTIONS[rows]}, cameras=True)
    assert data.episode_ends.tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"observations": STATES}, "no camera"),
        ({"observations": {"pixels": frames(ROWS[:5]), "place": STATES}}, "5 frames for 9 steps"),
        ({"next_observations": {"place": STATES + 1}}, "not its next frames"),
        ({"observations": np.float32(frames(ROWS)) - 50}, "values outside 0 to 255"),
    ],
)
def test_arrays_that_do_not_fit(changes, said):
    with pytest.raises(CdsError, match=said):
        data = load_dataset(arrays() | changes, cameras=True)
        shown(data, next(iter(data.cameras)))
