"""Rewards at the ends of episodes."""

import numpy as np
import pytest

from cds_jax import CdsError, load_dataset, with_success

# Two episodes of eight frames, of which the first has lost its fourth.
ROWS = np.delete(np.arange(16), 3)
LOG = {"obs": ROWS / 1, "action": np.cos(ROWS), "step": ROWS % 8}


@pytest.mark.parametrize(
    ("marks", "second"),
    [
        ({}, 1),
        ({"episode": 5 + 2 * (ROWS // 8)}, 7),
        ({"episode": np.where(ROWS < 8, "b", "a")}, "a"),
    ],
)
def test_a_dropped_frame_makes_no_second_success(marks, second):
    data = with_success(LOG | marks)
    assert data.observations[data.rewards == 1, 0].tolist() == [6, 14] and data.num_episodes == 3
    data = with_success(data, failed=[second])
    assert data.observations[data.rewards != 0, 0].tolist() == [6]
    assert data.observations[data.terminals, 0].tolist() == [6, 14]


def test_episodes_count_through_several_files():
    data = with_success([load_dataset(LOG | {"episode": ROWS // 8})] * 2, failed=[2])
    assert data.rewards[data.terminals].tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize(("failed", "message"), [([2], "names 2"), ([False, True], "flags")])
def test_mistakes(failed, message):
    with pytest.raises(CdsError, match=message):
        with_success(LOG, failed)
