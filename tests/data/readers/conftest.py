import h5py
import numpy as np
import pytest


@pytest.fixture
def log():
    """Three steps up to a time limit, then two up to a terminal."""
    observations = np.array([[0, 0.5], [1, 1.5], [2, 2.5], [100, 0.5], [101, 1.5]], np.float32)
    return {
        "observations": observations,
        "actions": np.array([[-0.5], [0.25], [0.75], [-1], [1]], np.float32),
        "rewards": np.array([1, 2, 3, 4, 5], np.float32),
        "next_observations": observations + 1,
        "terminals": np.array([0, 0, 0, 0, 1], bool),
        "timeouts": np.array([0, 0, 1, 0, 0], bool),
    }


@pytest.fixture
def assert_is_log(log):
    """Checks that a dataset holds exactly the rows of `log`, as they were before any edit."""
    expected = {name: column.copy() for name, column in log.items()}
    expected["episode_ends"] = expected.pop("timeouts") | expected["terminals"]

    def check(dataset):
        for name, column in expected.items():
            np.testing.assert_array_equal(getattr(dataset, name), column, name, strict=True)

    return check


@pytest.fixture
def write_hdf5(tmp_path):
    def write(arrays, name="log.hdf5"):
        with h5py.File(tmp_path / name, "w") as file:
            file.update(arrays)
        return tmp_path / name

    return write
