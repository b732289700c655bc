import sys

import pytest

import cds_jax as cds
from cds_jax.benchmark.peer import JaxCql


def test_a_wrong_checkout_and_a_missing_package_are_named(tmp_path):
    with pytest.raises(cds.CdsError, match="no checkout of JaxCQL"):
        JaxCql(sys.executable, str(tmp_path))
    (tmp_path / "JaxCQL").mkdir()
    (tmp_path / "JaxCQL" / "conservative_sac.py").write_text("import absent_package")
    with pytest.raises(cds.CdsError, match=r"absent_package.*pip install distrax mlxu"):
        JaxCql(sys.executable, str(tmp_path))
