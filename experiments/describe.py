"""Says what a dataset holds and what is odd in it.

python -m experiments.describe PATH... [--json] [--keys=observations=x+y,terminals=crashed]
"""

import json
from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.data.describe import describe, format_description
from cds_jax.data.images.dataset import load_images, shard_paths
from cds_jax.data.images.describe import describe_images, format_image_description
from cds_jax.data.readers import DEFAULT_MAX_BYTES, load_dataset
from cds_jax.errors import CdsError

JSON = flags.DEFINE_bool("json", False, "Print one JSON object.")
KEYS = flags.DEFINE_list("keys", [], "OURS=THEIRS pairs. A+B joins columns; OURS= ignores one.")
MAX_BYTES = flags.DEFINE_integer("max_bytes", DEFAULT_MAX_BYTES, "Refuse more data than this.")
CONTINUOUS = flags.DEFINE_bool("continuous_actions", False, "Take integer actions for amounts.")
DISCRETE = flags.DEFINE_list("discrete", [], "The action columns that are choices: fan,mode.")
ANGLES = flags.DEFINE_list("angles", [], "COLUMN=PERIOD pairs, such as roll=360.")
MASK = flags.DEFINE_string("mask", None, "robomimic: the subset to read, such as train.")
ENCODING = flags.DEFINE_string("encoding", None, "CSV: the text encoding, such as cp1252.")
DELIMITER = flags.DEFINE_string("delimiter", None, r"CSV: the character between cells; \t is tab.")
DECIMAL = flags.DEFINE_enum("decimal", None, [".", ","], "CSV: the decimal mark.")
TASK = flags.DEFINE_string("task", None, "LeRobot: the task whose episodes to read.")


def parse_keys(pairs: Sequence[str]) -> dict[str, str | list[str] | None]:
    keys: dict[str, str | list[str] | None] = {}
    for pair in pairs:
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise CdsError(f"--keys has {pair!r}. Write pairs, as in --keys=observations=x+y.")
        keys[ours] = theirs.split("+") if "+" in theirs else theirs or None
    return keys


def parse_angles(pairs: Sequence[str]) -> dict[str | int, float]:
    try:
        return {pair.rpartition("=")[0]: float(pair[pair.rindex("=") + 1 :]) for pair in pairs}
    except ValueError as error:
        raise CdsError("--angles needs a period for each, as in --angles=roll=360.") from error


def main(argv: Sequence[str]) -> None:
    if len(argv) < 2:
        raise CdsError("Name one file, folder or Minari id, or several: describe PATH... [--json]")
    if len(argv) == 2 and TASK.value is None and shard_paths(argv[1]):
        summary = describe_images(load_images(argv[1]))
        print(json.dumps(summary) if JSON.value else format_image_description(summary))
        return
    dataset = load_dataset(
        argv[1] if len(argv) == 2 else list(argv[1:]),
        keys=parse_keys(KEYS.value),
        max_bytes=MAX_BYTES.value,
        continuous_actions=CONTINUOUS.value,
        mask=MASK.value,
        encoding=ENCODING.value,
        delimiter=DELIMITER.value and DELIMITER.value.replace(r"\t", "\t"),
        decimal=DECIMAL.value,
        task=TASK.value,
        discrete=DISCRETE.value,
        angles=parse_angles(ANGLES.value),
    )
    summary = describe(dataset)
    print(json.dumps(summary) if JSON.value else format_description(summary))


if __name__ == "__main__":
    cli.run(main)
