import numpy as np

import cds_jax as cds
from tests.processes import launch


def test_it_trains_restores_and_reports(real_data, tmp_path):
    settings = {"pusht.path": real_data / "zarr/pusht.zarr", "steps": 20, "network.hidden": "8,8"}
    flags = [f"--config.{name}={value}" for name, value in settings.items()]
    launch("train", "--config=examples/pusht.py", f"--workdir={tmp_path}", *flags)
    action = cds.load_policy(tmp_path)([200.0, 300.0, 250.0, 270.0, 1.0], task="turn")
    assert action.shape == (2,) and np.all((action >= 0) & (action <= 512))
    launch("report", f"--workdir={tmp_path}")
    assert "turn" in (tmp_path / "report.html").read_text()


def test_it_asks_for_the_log():
    _, err = launch("collect", "--config=examples/pusht.py", status=1)
    assert "--config.pusht.path" in err
