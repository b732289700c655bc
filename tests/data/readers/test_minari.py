"""Round trips through the installed minari."""

import json

import gymnasium as gym
import numpy as np
import pytest

from cds_jax.data.layout import flatten_observation
from cds_jax.data.readers import load_dataset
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
    assert len(load_dataset(NAME)) == 5


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
@pytest.mark.parametrize("count", ["total_steps", "total_episodes"])
def test_counts_must_agree_with_the_metadata(write, data_format, count):
    path = write(box(2), lambda x: x, data_format) / "data/metadata.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {count: 7}))
    with pytest.raises(CdsError, match=r"metadata\.json states 7"):
        load_dataset(NAME)


def save(lengths, space, data_format):
    """Each observation is its episode's number."""
    space.seed(0)
    actions = [np.resize([space.sample() for _ in range(7)], (n, *space.shape)) for n in lengths]
    episodes = [
        minari.data_collector.EpisodeBuffer(
            observations=np.full((len(own) + 1, 1), number, np.float32),
            actions=own,
            rewards=np.ones(len(own)),
            terminations=np.zeros(len(own), bool),
            truncations=np.arange(len(own)) == len(own) - 1,
        )
        for number, own in enumerate(actions)
    ]
    minari.create_dataset_from_buffers(
        NAME, episodes, observation_space=box(1), action_space=space, data_format=data_format
    )
    return np.concatenate(actions).reshape(sum(lengths), -1)


@pytest.mark.usefixtures("write")
@pytest.mark.parametrize("data_format", ["arrow", "parquet"])
def test_an_episode_that_spans_several_batches(data_format):
    save([40_000, 100, 100], box(1), data_format)
    dataset = load_dataset(NAME)
    assert np.bincount(dataset.episode_ids).tolist() == [40_000, 100, 100]
    np.testing.assert_array_equal(dataset.next_observations[:, 0], dataset.episode_ids)


@pytest.mark.usefixtures("write")
@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
@pytest.mark.parametrize(
    "space", [gym.spaces.Discrete(3), gym.spaces.MultiDiscrete([3, 4]), gym.spaces.MultiBinary(3)]
)
def test_a_discrete_action_space_states_choices(space, data_format):
    actions, dataset = save([5, 4], space, data_format), load_dataset(NAME)
    np.testing.assert_array_equal(dataset.actions, actions)
    assert dataset.discrete_actions == dataset.integer_actions == tuple(range(actions.shape[1]))


def test_an_absent_id_gives_the_download_command(write):
    with pytest.raises(CdsError, match=f"minari download {NAME}"):
        load_dataset(NAME)
