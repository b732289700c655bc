import json
import pathlib
import subprocess
import sys

import numpy as np
import pytest

from cds_jax.data.describe import describe, format_description
from cds_jax.data.readers import load_dataset

ROOT = pathlib.Path(__file__).parents[2]
LOG = {
    "observations": [[0.0, 1], [1, 3], [2, 5], [3, 7], [4, 9]],
    "actions": [-0.5, 0.5, 0.25, 0, 2],
    "rewards": [1.0, 2, 3, 10, 20],
    "terminals": [0, 0, 1, 0, 1],
}


def launch(*arguments):
    command = [sys.executable, "-m", "experiments.describe", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def test_sizes_ranges_and_returns():
    summary = describe(load_dataset(LOG))
    assert (summary["transitions"], summary["episodes"], summary["terminals"]) == (5, 2, 2)
    assert summary["returns"] == {"min": 6, "mean": 18, "max": 30}
    assert summary["episode_lengths"] == {"min": 2, "mean": 2.5, "max": 3}
    assert summary["observations"]["max"] == [4, 9]
    assert summary["observations"]["std"] == pytest.approx([2**0.5, 8**0.5])
    assert summary["actions"]["min"] == [-0.5]
    assert summary["oddities"] == []
    assert json.loads(json.dumps(summary)) == summary
    assert "returns 6 18 30" in " ".join(format_description(summary).split())


@pytest.mark.parametrize(
    ("change", "oddity"),
    [
        ({"observations": np.c_[np.ones((5, 2)), range(5), np.ones(5)]}, "never change: 0-1, 3."),
        ({"observations": np.c_[range(5), range(5)] * [1e-3, 1e3]}, "scales"),
        ({"rewards": np.zeros(5)}, "Every reward is 0"),
        ({"terminals": [1, 1, 0, 1, 1]}, "inverted"),
    ],
)
def test_oddities(change, oddity):
    (found,) = describe(load_dataset(LOG | change))["oddities"]
    assert oddity in found


def test_an_unmarked_reset_and_missing_rewards_are_pointed_out():
    log = {"observations": np.r_[0:300, 0:300], "actions": np.linspace(-1, 1, 600)}
    text = " ".join(format_description(describe(load_dataset(log))).split())
    assert "last_rows=[299]" in text
    assert "no rewards" in text


def test_an_empty_selection_can_be_described():
    assert "no transitions" in format_description(describe(load_dataset(LOG).select(slice(0))))


def test_the_launcher_prints_one_json_object(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("x;y;u;crashed\n1,500;2;1;0\n2,500;3;2;1\n")
    keys = "--keys=observations=x+y,actions=u,terminals=crashed"
    summary = json.loads(launch(path, "--json", keys, "--decimal=,", "--continuous_actions").stdout)
    assert (summary["transitions"], summary["episodes"]) == (2, 1)
    assert summary["observations"]["min"] == [1.5, 2]


def test_the_launcher_reports_a_mistake_without_a_traceback(tmp_path):
    result = launch(tmp_path / "absent.hdf5", "--json")
    assert (result.returncode, result.stdout) == (1, "")
    assert "absent.hdf5" in result.stderr
    assert "Traceback" not in result.stderr
