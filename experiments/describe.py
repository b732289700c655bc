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
CAMERAS = flags.DEFINE_bool("cameras", False, "Read the cameras beside the state.")
MAX_BYTES = flags.DEFINE_integer("max_bytes", DEFAULT_MAX_BYTES, "Refuse more data than this.")
CONTINUOUS = flags.DEFINE_bool("continuous_actions", False, "Take integer actions for amounts.")
DISCRETE = flags.DEFINE_list("discrete", [], "The action columns that are choices: fan,mode.")
ANGLES = flags.DEFINE_list("angles", [], "COLUMN=PERIOD pairs, such as roll=360.")
MASK = flags.DEFINE_string("mask", None, "robomimic: the subset to read, such as train.")
ENCODING = flags.DEFINE_string("encoding", None, "CSV: the text encoding, such as cp1252.")
DELIMITER = flags.DEFINE_string("delimiter", None, r"CSV: the character between cells; \t is tab.")
DECIMAL = flags.DEFINE_enum("decimal", None, [".", ","], "CSV: the decimal mark.")
TASK = flags.DEFINE_string("task", None, "LeRobot: the task whose episodes to read.")
DATE_FORMAT = flags.DEFINE_string("date_format", None, "How times are written, for strptime.")
TIME_AXIS = flags.DEFINE_integer("time_axis", None, "Which of two leading axes is time: 0 or 1.")
NUM_ENVS = flags.DEFINE_integer("num_envs", None, "How many environments take turns in the rows.")
AUTORESET = flags.DEFINE_bool("autoreset", None, "The row after each ending only resets.")
SAME_STEP = flags.DEFINE_bool("same_step", False, "As autoreset='same_step' in load_dataset.")
PREVIOUS = flags.DEFINE_bool("previous_actions", None, "A row holds the action that led to it.")
LATE_FLAGS = flags.DEFINE_bool("late_flags", False, "Endings are flagged one row late.")
NEWEST_FIRST = flags.DEFINE_bool("newest_first", False, "The rows run backwards in time.")
LAST_ROWS = flags.DEFINE_list("last_rows", [], "Rows that end episodes: 99,250 or 99:5000:100.")
PADDING = flags.DEFINE_float("padding", None, "The value that fills rows which hold no step.")
MAX_GAP = flags.DEFINE_float("max_gap", None, "The longest time that is still one step.")
KEEP_LAST = flags.DEFINE_bool("keep_last", None, "Keep rows without an outcome, as terminal ones.")
CHECK = flags.DEFINE_bool("check", True, "Check that the values look like successive steps.")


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


def parse_rows(entries: Sequence[str]) -> list[int]:
    try:
        spans = [[int(number) for number in entry.split(":")] for entry in entries]
        return [row for span in spans for row in (range(*span) if span[1:] else span)]
    except (ValueError, TypeError) as error:
        raise CdsError("--last_rows takes rows, or ranges such as 99:5000:100.") from error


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
        cameras=CAMERAS.value,
        max_bytes=MAX_BYTES.value,
        continuous_actions=CONTINUOUS.value,
        mask=MASK.value,
        encoding=ENCODING.value,
        delimiter=DELIMITER.value and DELIMITER.value.replace(r"\t", "\t"),
        decimal=DECIMAL.value,
        task=TASK.value,
        discrete=DISCRETE.value,
        angles=parse_angles(ANGLES.value),
        date_format=DATE_FORMAT.value,
        time_axis=TIME_AXIS.value,
        num_envs=NUM_ENVS.value,
        autoreset="same_step" if SAME_STEP.value else AUTORESET.value,
        previous_actions=PREVIOUS.value,
        late_flags=LATE_FLAGS.value,
        newest_first=NEWEST_FIRST.value,
        last_rows=parse_rows(LAST_ROWS.value),
        padding=PADDING.value,
        max_gap=MAX_GAP.value,
        keep_last=KEEP_LAST.value,
        check=CHECK.value,
    )
    summary = describe(dataset)
    print(json.dumps(summary) if JSON.value else format_description(summary))


if __name__ == "__main__":
    cli.run(main)
