"""Trains a grid of rules and seeds on the same data. Run again, it does what is left.

Any field of the config can be set for all runs with --config.FIELD=VALUE.
"""

from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.config.loading import load_config
from cds_jax.errors import CdsError
from cds_jax.sharing.rules import BASELINES, COMPARED

CONFIG = flags.DEFINE_string(
    "config", None, "FILE or NAME, then any :PRESET,PRESET.", required=True
)
WORKDIR = flags.DEFINE_string("workdir", None, "Gets a folder for each run.", required=True)
RULES = flags.DEFINE_list("rules", list(COMPARED), "The sharing rules.")
SEEDS = flags.DEFINE_list("seeds", ["0", "1", "2"], "The training seeds.")
VARY = flags.DEFINE_multi_string("vary", [], "FIELD=A,B adds an axis. Lists go in [brackets].")
WORKERS = flags.DEFINE_integer(
    "workers", None, "Runs at once. Default: one a core, one on an accelerator, all on Slurm.", 1
)
VMAP = flags.DEFINE_bool("vmap", None, "Trains seeds in one program. Default on an accelerator.")
EXECUTOR = flags.DEFINE_string("executor", "local", "Where the runs execute: local or slurm.")
SLURM = flags.DEFINE_multi_string("slurm", [], "NAME=VALUE, an option of sbatch for each job.")


def main(argv: Sequence[str]) -> None:
    from cds_jax.analysis.runs import find_runs
    from cds_jax.analysis.scores import format_scores
    from cds_jax.domains import load_domain
    from cds_jax.search.candidates import has_rewards
    from cds_jax.search.executors import choose_executor
    from cds_jax.search.grid import check_stored_runs, parse_axis, plan, run_grid
    from cds_jax.storage.paths import as_path, log_folder

    if not RULES.value or not SEEDS.value or not all(map(str.isdecimal, SEEDS.value)):
        raise CdsError("Give rules and seeds as in --rules=cds,all,none --seeds=0,1,2.")
    for setting in argv[1:]:
        if setting.partition("=")[0] in (
            "--config.seed",
            "--config.seeds",
            "--config.sharing.rule",
        ):
            raise CdsError(f"In place of {setting}, use --seeds or --rules.")
    seeds, workdir = list(dict.fromkeys(map(int, SEEDS.value))), as_path(WORKDIR.value)
    config, rules = load_config(CONFIG.value, argv[1:]), RULES.value
    if not RULES.present and not has_rewards(load_domain(config)[0], config):
        rules = list(BASELINES)  # The others compare values.
    axes = {"sharing.rule": rules, **dict(map(parse_axis, VARY.value))}
    variants = plan(CONFIG.value, argv[1:], axes, workdir)
    check_stored_runs(variants)

    executor = choose_executor(EXECUTOR.value, log_folder(workdir) / "slurm", SLURM.value)
    vmap = executor.accelerated if VMAP.value is None else VMAP.value
    failures = run_grid(variants, seeds, WORKERS.value or executor.workers, vmap, executor.run)
    if len(failures) < len(variants) * len(seeds):
        print(format_scores(find_runs(workdir)))
        print(f"\nFor curves and weights: cds report --workdir={WORKDIR.value}")
    if failures:
        causes = "".join(f"\n{folder}: {cause}" for folder, cause in failures.items())
        raise CdsError(f"{len(failures)} run(s) failed. The same command tries them again.{causes}")


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
