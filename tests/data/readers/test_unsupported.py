import json

import pytest
from tensorboardX.record_writer import RecordWriter

from cds_jax import CdsError, load_dataset


def test_tfrecord_is_told_from_its_content(tmp_path):
    writer = RecordWriter(str(tmp_path / "log"))
    writer.write(bytes(0x0280))  # This length makes the file start like a pickle.
    writer.close()
    for source in (tmp_path / "log", tmp_path):
        with pytest.raises(CdsError, match=r"TFRecord.*RLDS.*tfds\.builder_from_directory"):
            load_dataset(source)


def test_a_tensorflow_datasets_folder(tmp_path):
    shard = tmp_path / "bridge/1.0.0/bridge-train.tfrecord-00000-of-00002"
    shard.parent.mkdir(parents=True)
    shard.write_bytes(bytes(40))
    for source in (shard, *shard.parents[:2]):
        with pytest.raises(CdsError, match="RLDS"):
            load_dataset(source)


def test_rllibs_json_is_told_from_other_json(tmp_path):
    path = tmp_path / "output-2024-01-01_worker-0_0.json"
    path.write_text(json.dumps({"obs": "x" * 5000, "type": "SampleBatch"}))
    for source in (path, tmp_path, tmp_path / "*.json"):
        with pytest.raises(CdsError, match=r"RLlib.*JsonReader"):
            load_dataset(source)
    path.write_text(json.dumps({"obs": [1, 2]}))
    with pytest.raises(CdsError, match="it is JSON"):
        load_dataset(path)
