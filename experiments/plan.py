"""Compiles the training step for a TPU slice, with no TPU and no dataset, and says what it costs.

Any field of the config can be set with --config.FIELD=VALUE.
"""

import contextlib
import json
import sys
from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.benchmark.topology import Topology
from cds_jax.config.loading import load_config

CONFIG = flags.DEFINE_string(
    "config", None, "FILE or NAME, then any :PRESET,PRESET.", required=True
)
TOPOLOGY = flags.DEFINE_string(
    "topology", None, "The slice, such as v4-32, v5e-16, v5p-32 or v6e-16.", required=True
)
JSON = flags.DEFINE_bool("json", False, "Prints one JSON object in place of the text.")


def main(argv: Sequence[str]) -> None:
    topology = Topology.parse(TOPOLOGY.value)

    import jax

    from cds_jax.benchmark.plan import format_plan, plan

    jax.config.update("jax_platforms", "cpu")  # Before a config file can start a real TPU.
    with contextlib.redirect_stdout(sys.stderr):  # A config file may print.
        config = load_config(CONFIG.value, argv[1:])
        print(f"Planning for {topology.name}. A large image network takes minutes to compile.")
        report = plan(config, topology)
    print(json.dumps(report) if JSON.value else format_plan(report))


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
