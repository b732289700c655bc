import numpy as np
import pytest

import cds_jax as cds
from cds_jax.storage.metrics import read_metrics
from tests.problems import LEARNING, line_tasks, make_config, random_walks


def test_weights_favour_rows_near_the_goal_and_match_trainings(tmp_path):
    cds.train(line_tasks(), make_config(LEARNING, log__every=200, sharing__rule="cds"), tmp_path)
    rows = cds.load_dataset(random_walks(1))  # The data of `right`.
    weights = cds.sharing_weights(tmp_path, rows, "left")
    assert weights.shape == (2_000,) and weights.min() >= 0 and weights.max() <= 1
    assert np.corrcoef(weights, abs(rows.next_observations[:, 0] + 0.5))[0, 1] < -0.9
    logged = next(row for row in read_metrics(tmp_path)[::-1] if "weight/left/from/right" in row)
    assert weights.mean() == pytest.approx(logged["weight/left/from/right"], abs=0.02)
    np.testing.assert_allclose(
        cds.sharing_weights(tmp_path, rows.select(slice(3)), "left"), weights[:3], 1e-5
    )

    wide = {**random_walks(1), "actions": np.full((2_000, 3), 0.5)}
    with pytest.raises(cds.CdsError, match="1 and 3 wide, but the run's are 1 and 1"):
        cds.sharing_weights(tmp_path, wide, "left")
