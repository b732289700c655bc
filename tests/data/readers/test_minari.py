"""Round trips through the installed minari."""

import json

import gymnasium as gym
import numpy as np
import pytest

from cds_jax.data.readers import flatten_observation, load_dataset
from cds_jax.errors import CdsError

minari = pytest.importorskip("minari")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAME = "made-up/walk-v0"


def box(*shape):
    return gym.spaces.Box(-200, 200, shape, np.float32)


@pytest.fixture
def write(log, tmp_path, monkeypatch):
    """Saves `log`, with each episode's observations put into `space` by `arrange`."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def write(space, arrange, data_format="hdf5"):
        if data_format != "hdf5":
            pytest.importorskip("pyarrow")
        episodes = [
            minari.data_collector.EpisodeBuffer(
                observations=arrange(
                    np.r_[log["observations"][rows], log["next_observations"][rows][-1:]]
                ),
                actions=log["actions"][rows],
                rewards=log["rewards"][rows],
                terminations=log["terminals"][rows],
                truncations=log["timeouts"][rows],
            )
            for rows in (slice(3), slice(3, 5))
        ]
        minari.create_dataset_from_buffers(
            NAME, episodes, observation_space=space, action_space=box(1), data_format=data_format
        )
        return tmp_path / NAME

    return write


@pytest.mark.parametrize("data_format", ["hdf5", "arrow", "parquet"])
@pytest.mark.parametrize(
    ("space", "arrange"),
    [
        (box(2), lambda x: x),
        (
            gym.spaces.Dict(goal=box(1), arm=gym.spaces.Dict(x=box(1))),
            lambda x: {"goal": x[:, 1:], "arm": {"x": x[:, :1]}},
        ),
        (gym.spaces.Tuple([box(1), box(1)]), lambda x: (x[:, :1], x[:, 1:])),
    ],
    ids=["box", "dict", "tuple"],
)
def test_round_trip(log, assert_is_log, write, space, arrange, data_format):
    folder = write(space, arrange, data_format)
    for source in (NAME, folder, folder / "data"):
        assert_is_log(dataset := load_dataset(source))
    flat = flatten_observation(arrange(log["observations"]), dataset.observation_layout)
    np.testing.assert_array_equal(flat, log["observations"])


def test_images_are_refused_and_the_state_beside_them_can_be_chosen(write, assert_is_log):
    space = gym.spaces.Dict(camera=gym.spaces.Box(0, 255, (32, 32, 3), np.uint8), state=box(2))
    write(space, lambda x: {"camera": np.zeros((len(x), 32, 32, 3), np.uint8), "state": x})
    with pytest.raises(CdsError, match="'observations/camera' holds images"):
        load_dataset(NAME)
    assert_is_log(load_dataset(NAME, keys={"observations": ["observations/state"]}))


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_the_environment_in_the_metadata_is_never_made(write, monkeypatch, data_format):
    path = write(box(2), lambda x: x, data_format) / "data/metadata.json"
    metadata = json.loads(path.read_text())
    del metadata["observation_space"]
    path.write_text(json.dumps(metadata | {"env_spec": gym.spec("Pendulum-v1").to_json()}))
    monkeypatch.setattr(gym, "make", lambda *_: pytest.fail("An environment was made."))
    if data_format == "hdf5":
        assert len(load_dataset(NAME)) == 5
    else:
        with pytest.raises(CdsError, match="lacks the observation or action space"):
            load_dataset(NAME)


def test_an_absent_id_gives_the_download_command(write):
    with pytest.raises(CdsError, match=f"minari download {NAME}"):
        load_dataset(NAME)
