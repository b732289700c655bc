"""Times the update that `train` uses, beside this machine's matrix-product limit.

Any field of the reference config can be set with --config.FIELD=VALUE.
"""

import functools
import json
from collections.abc import Callable, Sequence

from absl import flags

from cds_jax import cli
from cds_jax.config.loading import apply_settings

CASES = flags.DEFINE_list("cases", [], "The cases to time. By default all.")
ROUNDS = flags.DEFINE_integer("rounds", 5, "Turns for each contender.", lower_bound=1)
SECONDS = flags.DEFINE_float("seconds", 0.5, "The length of a turn.", lower_bound=0)
JSON = flags.DEFINE_bool("json", False, "Prints one JSON object in place of the table.")


def main(argv: Sequence[str], measure: Callable[..., dict] | None = None) -> None:
    from cds_jax.benchmark.updates import Plan, hardware, updates
    from cds_jax.terminal import format_table

    adjust = functools.partial(apply_settings, settings=argv[1:])
    report = (measure or updates)(
        Plan(ROUNDS.value, SECONDS.value, adjust, CASES.value)
    ) | hardware()
    if JSON.value:
        print(json.dumps(report))
        return
    cases = report.pop("cases")
    figures = list(dict.fromkeys(figure for case in cases.values() for figure in case))
    rows = [
        [name, *(f"{case[figure]:.3g}" if figure in case else "-" for figure in figures)]
        for name, case in cases.items()
    ]
    print(format_table([["case", *figures], *rows]))
    print(
        ", ".join(
            f"{k}: {v:.0f}" if isinstance(v, float) else f"{k}: {v}" for k, v in report.items()
        )
    )


if __name__ == "__main__":
    cli.run(main, takes_settings=True)
