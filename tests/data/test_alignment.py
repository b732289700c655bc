import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cds_jax as cds
from cds_jax.data.alignment import align

RANDOM = np.random.default_rng(0)
NAMES = ["obs_x", "obs_y", "obs_z", "action_gas", "action_steer", "reward"]
COLUMNS = {name: RANDOM.normal(size=8) for name in NAMES}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "log.csv"

    def load(names, header=None):
        rows = np.column_stack([COLUMNS[name] for name in names])
        np.savetxt(path, rows, delimiter=",", header=header or ",".join(names), comments="")
        return cds.load_dataset(path)

    return load


@given(names=st.permutations(NAMES))
def test_permuting_named_columns_changes_nothing(load, names):
    first, second = align("ab", [load(NAMES), load(names)])
    for field in ("observations", "next_observations", "actions", "rewards"):
        np.testing.assert_array_equal(getattr(first, field), getattr(second, field))
    assert second.action_names == ("gas", "steer")


def test_other_names_are_refused_or_noted(load):
    def renamed(*actions):
        return load(NAMES, ",".join([*NAMES[:3], *actions, "reward"]))

    with pytest.raises(cds.CdsError, match="of b are steer, brake, but those of a are gas, steer"):
        align("ab", [load(NAMES), renamed("action_steer", "action_brake")])
    _, second = align("ab", [load(NAMES), renamed("action_throttle", "action_steer")])
    assert "matched by position" in second.notes[-1]
