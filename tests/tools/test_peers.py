import contextlib

import pytest

import cds_jax as cds
from cds_jax.benchmark.workload import reference_config
from tools.peers import Peer


def test_a_wrong_checkout_and_a_missing_package_are_named(tmp_path):
    config = reference_config({"learner": "cql"})
    with pytest.raises(cds.CdsError, match="no checkout of JaxCQL"):
        Peer("JaxCQL", config, tmp_path)
    (tmp_path / "JaxCQL").mkdir()
    (tmp_path / "JaxCQL" / "conservative_sac.py").write_text("import absent_package")
    with (
        contextlib.closing(Peer("JaxCQL", config, tmp_path)) as peer,
        pytest.raises(cds.CdsError, match=r"absent_package.*pip install distrax mlxu"),
    ):
        peer.wait()
