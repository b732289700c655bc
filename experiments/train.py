"""Trains a policy. Run again with the same workdir, it resumes.

Any field of the config can be set with --config.FIELD=VALUE.
"""

from collections.abc import Sequence

from absl import flags
from ml_collections import ConfigDict

from cds_jax import cli
from cds_jax.config.loading import load_config, split_name

CONFIG = flags.DEFINE_string(
    "config", None, "FILE or NAME, then any :PRESET,PRESET.", required=True
)
WORKDIR = flags.DEFINE_string("workdir", None, "The run's folder. By default one under runs/.")
START_FROM = flags.DEFINE_string("start_from", None, "A run whose networks to begin with.")


def default_workdir(name: str, config: ConfigDict) -> str:
    from cds_jax.sharing.rules import rule_of

    file, presets = split_name(name)
    seed = "seeds" if config.seeds else f"seed{config.seed}"
    words = [file.stem, *sorted(presets.split(",")), config.learner, rule_of(config), seed]
    return "runs/" + "-".join(filter(None, words))


def main(argv: Sequence[str]) -> None:
    config = load_config(CONFIG.value, argv[1:])

    from cds_jax.domains import load_domain
    from cds_jax.storage.checkpoints import last_step
    from cds_jax.training.train import train

    workdir = WORKDIR.value or default_workdir(CONFIG.value, config)
    tasks, pool = load_domain(config)
    train(tasks, config, workdir, pool=pool, start_from=START_FROM.value)
    if (step := last_step(config)) < config.steps:
        print(
            f"Paused at step {step:,} of {config.steps:,}, by checkpoint.stop_at. Run again "
            f"without it to go on. The run is in {workdir}"
        )
    else:
        print(f"Finished. The run is in {workdir}")


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
