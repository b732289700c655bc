"""Serves a run's policy to robots, over openpi's websocket protocol."""

import os
from collections.abc import Sequence

from absl import flags

from cds_jax import cli

WORKDIR = flags.DEFINE_string("workdir", None, "The run's folder.", required=True)
STEP = flags.DEFINE_string("step", None, "A checkpoint's step, or `best`. By default the last.")
HOST = flags.DEFINE_string(
    "host", "127.0.0.1", "The address to listen on. Any other needs a key in CDS_JAX_API_KEY."
)
PORT = flags.DEFINE_integer("port", 8000, "The port, or 0 for any free one.", 0, 65_535)


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)

    from cds_jax.evaluation.policy import load_policy
    from cds_jax.evaluation.server import KEY_VARIABLE, make_server

    policy, key = load_policy(WORKDIR.value, STEP.value), os.environ.get(KEY_VARIABLE, "")
    with make_server(policy, HOST.value, PORT.value, key) as server:
        address = f"ws://{HOST.value}:{server.socket.getsockname()[1]}"
        print(f"Serving at {address}. The prompts are: {', '.join(policy.tasks)}.", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    cli.run(main)
