"""Input past a stated limit is refused by name, and input at the limit loads."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cds_jax import CdsError, load_dataset
from cds_jax.data.readers import csv_table, log
from tests.data.readers.test_round_trips import write_hdf5, write_npz


def write_csv(path, columns):
    rows = [
        ",".join(columns),
        *(",".join(map(str, row)) for row in zip(*columns.values(), strict=True)),
    ]
    path.write_text("\n".join(rows))


@pytest.mark.parametrize(
    "write", [None, write_csv, write_hdf5, write_npz, lambda p, x: pq.write_table(pa.table(x), p)]
)
def test_columns(write, tmp_path, monkeypatch):
    monkeypatch.setattr(log, "MAX_COLUMNS", 50)

    def load(width):
        columns = {f"obs_{i}": [0.5, 1.5] for i in range(width - 1)} | {"action": [0.5, 0.5]}
        if write:
            write(tmp_path / "log", columns)
        return load_dataset(tmp_path / "log" if write else columns)

    assert load(50).sizes[0] == 49
    with pytest.raises(CdsError, match="more than 50 columns"):
        load(51)


@pytest.mark.parametrize("rows_before", [0, 2, 2000])
def test_line_length(tmp_path, rows_before):
    lines = ["obs,action", *["1,0.5"] * rows_before, "1" * 4 * csv_table.MAX_LINE + ",1", "1,0.5"]
    (tmp_path / "log.csv").write_text("\n".join(lines))
    with pytest.raises(CdsError, match="at most 1,048,576 characters"):
        load_dataset(tmp_path / "log.csv")


def test_nesting(tmp_path):
    deep, rows, loop = np.ones(3), [1.0], {}
    for _ in range(2000):
        deep, rows = {"a": deep}, [rows]
    loop[""] = loop
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["obs/" + "a/" * 40 + "x"] = np.ones(3)
    for source in ({"obs": deep}, {"obs": [deep]}, loop, tmp_path / "log.h5"):
        with pytest.raises(CdsError, match="nested more than 32 deep"):
            load_dataset(source)
    with pytest.raises(CdsError, match="'obs' holds"):
        load_dataset({"obs": rows, "action": [0.5]})
