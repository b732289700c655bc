"""Recognises formats that are not read, to say how to convert them."""

import itertools
import pathlib
import re

from cds_jax.errors import CdsError

_RECIPE = "docs/data-formats.md has a recipe under 'Converting RLDS and RLlib'."
_RLDS = (
    "it is in TFRecord format, as RLDS and TensorFlow Datasets write, which needs TensorFlow to "
    "read. Convert it: open its folder with tfds.builder_from_directory, and save the steps of "
    f"each episode with np.savez. {_RECIPE}"
)
_RLLIB = (
    "it is RLlib's JSON, whose observations are usually pickled, and pickles are never loaded. "
    "Convert it where Ray is installed: read the batches with ray.rllib.offline.JsonReader, and "
    f"save their columns with np.savez. {_RECIPE}"
)
_TFRECORD_NAME = re.compile(r"(?i).*\.tfrecords?(-\d+(-of-\d+)?)?(\.gz)?")
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"')
_RLLIB_MARK = re.compile(rb'"(SampleBatch|MultiAgentBatch|new_obs|eps_id|policy_batches)"')
_SEARCHED_BYTES, _SEARCHED_FILES = 1 << 20, 100


def _masked_crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    crc ^= 0xFFFFFFFF
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF


def refuse_file(path: pathlib.Path, head: bytes) -> None:
    """Raises if the file that starts with `head` is TFRecord or RLlib's JSON."""
    # TFRecord has no magic number, but opens with a record's length and that length's checksum.
    has_checksum = head[8:12] == _masked_crc32c(head[:8]).to_bytes(4, "little")
    if has_checksum or _TFRECORD_NAME.fullmatch(path.name):
        raise CdsError(_RLDS)
    if _JSON_START.match(head):
        with open(path, "rb") as file:
            if _RLLIB_MARK.search(file.read(_SEARCHED_BYTES)):
                raise CdsError(_RLLIB)


def refuse_folder(folder: pathlib.Path) -> None:
    """The same for a folder. TensorFlow Datasets keeps its files in NAME/CONFIG/VERSION."""
    for pattern in ("*", "*/*", "*/*/*"):
        for path in itertools.islice(folder.glob(pattern), _SEARCHED_FILES):
            if path.name == "features.json" and path.with_name("dataset_info.json").exists():
                raise CdsError(_RLDS)
            if path.is_file() and (pattern == "*" or _TFRECORD_NAME.fullmatch(path.name)):
                with open(path, "rb") as file:
                    refuse_file(path, file.read(1024))
