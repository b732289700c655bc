"""`cds benchmark` with further suites: peers, learning, stream and paper_step."""

import contextlib
import sys
from pathlib import Path

from absl import flags

from cds_jax import cli
from cds_jax.benchmark.suites import SUITES, Plan, Report, updates
from cds_jax.benchmark.workload import reference_config
from experiments.benchmark import main
from tools.images import paper_step, stream
from tools.learning import learning
from tools.peers import LIBRARIES, Peer

JAXCQL = flags.DEFINE_string("jaxcql", None, "A checkout of JaxCQL.")
JAX_CORL = flags.DEFINE_string("jax_corl", None, "A checkout of JAX-CORL.")
JAX_PYTHON = flags.DEFINE_string("jax_python", sys.executable, "The Python that runs those two.")
D3RLPY = flags.DEFINE_string("d3rlpy", None, "A Python that has d3rlpy 2.x.")


def peers(plan: Plan) -> Report:
    """The `updates` suite, in turns with the libraries that the flags name."""
    given = {"JaxCQL": JAXCQL.value, "JAX-CORL": JAX_CORL.value, "d3rlpy": D3RLPY.value}
    started, versions = {}, {}
    with contextlib.ExitStack() as stack:
        for library, path in given.items():
            checkout, python = (".", path) if library == "d3rlpy" else (path, JAX_PYTHON.value)
            for learner in LIBRARIES[library].learners if path else ():
                config = plan.adjust(reference_config({"learner": learner}))
                peer = Peer(library, config, Path(str(checkout)), str(python))
                started[library.lower(), learner] = peer
                stack.callback(peer.close)
                versions[library.lower()] = peer.wait()
        return updates(plan, started) | versions


if __name__ == "__main__":
    SUITES.update(peers=peers, learning=learning, stream=stream, paper_step=paper_step)
    cli.run(main, takes_settings=True)
