"""Writes a run's policy as an ONNX file, which runs without this package."""

from collections.abc import Sequence

from absl import flags

from cds_jax import cli

WORKDIR = flags.DEFINE_string("workdir", None, "The run's folder.", required=True)
OUTPUT = flags.DEFINE_string("output", None, "The file to write.", required=True)
STEP = flags.DEFINE_string("step", None, "A checkpoint's step, or `best`. By default the last.")


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)

    from cds_jax.evaluation.export import export

    tasks = export(WORKDIR.value, OUTPUT.value, step=STEP.value)
    numbered = ", ".join(f"{index} = {name}" for index, name in enumerate(tasks))
    print(f"Wrote {OUTPUT.value}. Its inputs are `observations` and `task` ({numbered}).")


if __name__ == "__main__":
    cli.run(main)
