"""Makes a domain's datasets, or finds them in the cache, and says what each holds.

Any field of the config can be set with --config.FIELD=VALUE.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from cds_jax import cli
from cds_jax.config.loading import load_config
from cds_jax.errors import CdsError
from cds_jax.search.launches import Launch, run_all

CONFIG = flags.DEFINE_string(
    "config", None, "FILE or NAME, then any :PRESET,PRESET.", required=True
)
WORKERS = flags.DEFINE_integer(
    "workers", 1, "Processes that share the work. Several run on the CPU.", lower_bound=1
)


def main(argv: Sequence[str]) -> None:
    config = load_config(CONFIG.value, argv[1:])

    from cds_jax.config import validate
    from cds_jax.data.quality import describe_task
    from cds_jax.domains import load_domain

    validate(config)
    if WORKERS.value > 1:
        with tempfile.TemporaryDirectory() as logs:
            arguments = "collect", f"--config={CONFIG.value}", *argv[1:]
            # The first process to start JAX takes a whole TPU, or most of a GPU's memory.
            copies = [
                Launch(arguments, Path(logs, f"{i}.log"), on_cpu=True) for i in range(WORKERS.value)
            ]
            print(
                f"Collecting in {len(copies)} processes, which log to {logs}. They use the CPU, "
                "since an accelerator serves one process: --workers=1 uses it.",
                file=sys.stderr,
            )
            failed = [launch for launch, status in run_all(copies, len(copies)) if status]
            if failed:
                raise CdsError(f"A worker failed: {failed[0].last_words()}")
    for task in load_domain(config)[0]:
        print(describe_task(task))


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
