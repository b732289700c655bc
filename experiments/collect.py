"""Makes a domain's datasets, or finds them in the cache, and says what each holds.

Any field of the config can be set with --config.FIELD=VALUE.
"""

from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.config_file import load_config

CONFIG = flags.DEFINE_string(
    "config", None, "FILE or NAME, then any :PRESET,PRESET.", required=True
)


def main(argv: Sequence[str]) -> None:
    config = load_config(CONFIG.value, argv[1:])

    from cds_jax.config import validate
    from cds_jax.data.quality import describe_task
    from cds_jax.domains import load_domain

    validate(config)
    for task in load_domain(config)[0]:
        print(describe_task(task))


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
