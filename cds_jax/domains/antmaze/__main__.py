"""Trains the walker that generates AntMaze data. The defaults made the shipped weights."""

from collections.abc import Sequence
from pathlib import Path

from absl import flags

from cds_jax import cli
from cds_jax.domains.antmaze.walker import WEIGHTS, train_walker

STEPS = flags.DEFINE_integer("steps", 300_000, "Steps in the environment.", lower_bound=1)
SEED = flags.DEFINE_integer("seed", 0, "Seeds the networks and the environments.", lower_bound=0)
OUTPUT = flags.DEFINE_string("output", str(WEIGHTS), "Where the weights go.")


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)
    train_walker(STEPS.value, SEED.value, Path(OUTPUT.value))


if __name__ == "__main__":
    cli.run(main)
