"""Writes WORKDIR/report.html for a run or a comparison, and its tables into WORKDIR/report."""

from collections.abc import Sequence

from absl import flags

from cds_jax import cli

WORKDIR = flags.DEFINE_string("workdir", None, "A run, or a folder of runs.", required=True)
DATA = flags.DEFINE_bool("data", True, "--nodata leaves out divergences and maps, which load it.")
SUITE = flags.DEFINE_string(
    "suite", None, "A CSV file of experiment, low, high. Each experiment is a folder of WORKDIR."
)
BESIDE = flags.DEFINE_string("beside", None, "Another workdir, such as last week's, to show too.")


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)

    from cds_jax.analysis.report import report
    from cds_jax.analysis.suite import read_ranges

    suite = read_ranges(SUITE.value) if SUITE.value else None
    page = report(WORKDIR.value, use_data=DATA.value, suite=suite, beside=BESIDE.value)
    print(f"Wrote {page}")


if __name__ == "__main__":
    cli.run(main)
