"""Trains a few candidates and picks the best for each task. Run again, it resumes.

Any field of the config can be set for all candidates with --config.FIELD=VALUE.
"""

import contextlib
import dataclasses
import json
import sys
from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.config.loading import load_config, parse_changes
from cds_jax.errors import CdsError

CONFIG = flags.DEFINE_string(
    "config", None, "FILE or NAME, then any :PRESET,PRESET.", required=True
)
WORKDIR = flags.DEFINE_string("workdir", None, "Gets a folder for each candidate.", required=True)
CANDIDATE = flags.DEFINE_multi_string(
    "candidate", [], "'FIELD=VALUE FIELD=VALUE', in place of the usual candidates. Repeat it."
)
WORKERS = flags.DEFINE_integer("workers", None, "Runs at once. Default: one a core.", 1)
EXECUTOR = flags.DEFINE_string("executor", "local", "Where the runs execute: local or slurm.")
SLURM = flags.DEFINE_multi_string("slurm", [], "NAME=VALUE, an option of sbatch for each job.")
JSON = flags.DEFINE_bool("json", False, "Prints one JSON object in place of the table.")


def main(argv: Sequence[str]) -> None:
    config = load_config(CONFIG.value, argv[1:])

    from cds_jax.domains import load_domain
    from cds_jax.evaluation.estimate import format_estimate
    from cds_jax.evaluation.summary import format_summary
    from cds_jax.search.candidates import has_rewards, usual_candidates
    from cds_jax.search.executors import choose_executor
    from cds_jax.search.grid import Variant, run_grid
    from cds_jax.search.tune import search
    from cds_jax.storage.paths import AnyPath, as_path, log_folder

    (tasks, pool), workdir = load_domain(config), as_path(WORKDIR.value)
    candidates = [parse_changes(config, text) for text in CANDIDATE.value]
    can_share = len(tasks) > 1 or pool is not None
    usual = usual_candidates(config, can_share, has_rewards(tasks, config))
    executor = choose_executor(EXECUTOR.value, log_folder(workdir) / "slurm", SLURM.value)

    def train_all(variants: Sequence[Variant]) -> dict[AnyPath, CdsError]:
        common = f"--config={CONFIG.value}", *argv[1:]
        variants = [dataclasses.replace(x, flags=(*common, *x.flags)) for x in variants]
        workers = WORKERS.value or executor.workers
        return run_grid(variants, [config.seed], workers, False, executor.run)

    with contextlib.redirect_stdout(sys.stderr):  # Environments may print.
        summary = search(tasks, pool, config, workdir, candidates or usual, train_all)
    tables = [format_summary(summary)] * (summary["mean"]["return"] is not None)
    tables += [format_estimate(summary["estimate"])] if "estimate" in summary else []
    print(json.dumps(summary) if JSON.value else "\n\n".join(tables))


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
