"""Writes WORKDIR/report.html for a run or a comparison, and its tables into WORKDIR/report."""

from collections.abc import Sequence

from absl import flags

from cds_jax import cli

WORKDIR = flags.DEFINE_string("workdir", None, "A run, or a folder of runs.", required=True)
DATA = flags.DEFINE_bool("data", True, "--nodata leaves out divergences and maps, which load it.")


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)

    from cds_jax.analysis.report import report

    print(f"Wrote {report(WORKDIR.value, use_data=DATA.value)}")


if __name__ == "__main__":
    cli.run(main)
