import numpy as np
import pytest

from cds_jax import CdsError, load_dataset


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


@pytest.fixture
def write(tmp_path):
    def write(lengths, terminal, **changes):
        """The observations of trajectory i count up from 100 i."""
        steps = sum(lengths)
        arrays = {
            "obs": np.concatenate([100.0 * i + np.arange(n + 1) for i, n in enumerate(lengths)]),
            "acts": np.arange(steps) / 2,
            "rews": np.arange(steps) * 1.0,
            "infos": np.array([Unpickled()] * steps),
            "terminal": np.array(terminal),
            "indices": np.cumsum(lengths[:-1]),
        }
        np.savez_compressed(tmp_path / "rollouts.npz", **arrays | changes)
        return tmp_path / "rollouts.npz"

    return write


def test_every_step_keeps_its_outcome(write):
    data = load_dataset(write([2, 3, 1], [True, False, True]))
    assert data.observations[:, 0].tolist() == [0, 1, 100, 101, 102, 200]
    assert data.next_observations[:, 0].tolist() == [1, 2, 101, 102, 103, 201]
    assert data.rewards.tolist() == [0, 1, 2, 3, 4, 5]
    assert np.flatnonzero(data.terminals).tolist() == [1, 5]
    assert np.flatnonzero(data.episode_ends).tolist() == [1, 4, 5]


def test_a_time_limit_is_no_terminal_unless_the_user_says_so(write):
    path = write([3, 2, 3], [True] * 3)
    assert np.flatnonzero(load_dataset(path).terminals).tolist() == [4]
    assert load_dataset(path, keys={"terminals": "terminal"}).terminals.sum() == 3
    assert load_dataset(path, keys={"timeouts": "terminal"}).terminals.sum() == 0


def test_a_single_trajectory(write):
    assert load_dataset(write([3], [False])).next_observations[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"indices": [9]}, "'indices' makes"),
        ({"indices": [-1]}, "'indices' falls"),
        ({"obs": np.zeros(6)}, "one observation more"),
        ({"obs": np.array([Unpickled()] * 7)}, "'obs' is pickled"),
    ],
)
def test_files_that_do_not_fit(write, changes, message):
    with pytest.raises(CdsError, match=rf"rollouts\.npz: .*{message}"):
        load_dataset(write([2, 3], [True, True], **changes))


def test_limits(write):
    path = write([20, 30], [True, True])
    for options, message in (({"max_bytes": 500}, "max_bytes"), ({"infos": ["infos"]}, "pickled")):
        with pytest.raises(CdsError, match=message):
            load_dataset(path, **options)


def test_another_logs_indices_column_is_left_alone(tmp_path):
    np.savez(tmp_path / "log.npz", obs=np.arange(4.0), acts=np.ones(4), indices=np.arange(4))
    assert len(load_dataset(tmp_path / "log.npz")) == 3


def test_the_real_pendulum(real_data):
    data = load_dataset(real_data / "imitation/pendulum_rollouts.npz")
    assert (len(data), data.num_episodes, data.terminals.sum()) == (11_200, 56, 0)
    # Pendulum's dynamics, which fail if any row is paired with another's action or outcome.
    speed = data.observations[:, 2] + 0.05 * (15 * data.observations[:, 1] + 3 * data.actions[:, 0])
    np.testing.assert_allclose(data.next_observations[:, 2], speed.clip(-8, 8), atol=1e-4)
