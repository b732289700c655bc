import numpy as np
import pytest

import cds_jax as cds
from cds_jax.domains import load_domain
from tests.processes import ROOT, launch


@pytest.mark.slow
def test_it_trains_restores_and_reports(real_data, tmp_path, small_estimator):
    settings = {"pusht.path": real_data / "zarr/pusht.zarr", "steps": 20, "network.hidden": "8,8"}
    flags = [f"--config.{name}={value}" for name, value in settings.items()]
    config = cds.load_config(str(ROOT / "examples/pusht.py"), flags)
    cds.train(load_domain(config)[0], config, tmp_path)
    action = cds.load_policy(tmp_path)([200.0, 300.0, 250.0, 270.0, 1.0], task="turn")
    assert action.shape == (2,) and np.all((action >= 0) & (action <= 512))
    launch("report", f"--workdir={tmp_path}")
    assert "turn" in (tmp_path / "report.html").read_text()


def test_it_asks_for_the_log():
    _, err = launch("collect", "--config=examples/pusht.py", status=1)
    assert "--config.pusht.path" in err
