"""Writes which episodes and frames a task should be trained on, for other trainers."""

import contextlib
import json
import sys
from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.errors import CdsError

WORKDIR = flags.DEFINE_string("workdir", None, "The run's folder.", required=True)
TASK = flags.DEFINE_string("task", None, "The task to select for.", required=True)
OUTPUT = flags.DEFINE_string("output", None, "A folder. By default one in the workdir.")
RLINF = flags.DEFINE_string("rlinf", None, "Also writes RLinf's advantage files, with this tag.")
JSON = flags.DEFINE_bool("json", False, "Prints the selected episodes as one JSON object.")


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)

    from urllib.parse import quote

    from cds_jax.analysis.selection import select
    from cds_jax.domains import load_domain
    from cds_jax.evaluation.record import RunRecord
    from cds_jax.storage.paths import as_path

    workdir = as_path(WORKDIR.value)
    with contextlib.redirect_stdout(sys.stderr):
        config = RunRecord.read(workdir).config
        if not config.domain:
            raise CdsError(
                "This run's config names no tasks, and a workdir holds no data. Call "
                "cds_jax.select(workdir, tasks, task), or train from a config file with get_tasks."
            )
        tasks, pool = load_domain(config)
        selection = select(workdir, tasks, TASK.value, pool=pool)
    folder = as_path(OUTPUT.value or workdir / f"selection-{quote(TASK.value, safe='')[:200]}")
    files = selection.write_rlinf(folder, RLINF.value) if RLINF.value else []
    selection.write(folder)
    chosen = selection.chosen()
    if JSON.value:
        print(
            json.dumps({"folder": str(folder), "episodes": chosen, "rlinf": list(map(str, files))})
        )
        return
    print(f"Wrote episodes.parquet and frames.parquet to {folder}.")
    for number, (source, ids) in enumerate(chosen.items()):
        print(f"\n{len(ids):,} episodes of {source} are selected.")
        if ids and isinstance(ids[0], int):
            print(f"--dataset.episodes='{json.dumps(ids, separators=(',', ':'))}'")
        if files:
            print(f"RLinf's advantages are in {files[number]}.")


if __name__ == "__main__":
    cli.run(main)
