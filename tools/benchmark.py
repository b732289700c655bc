"""`cds benchmark` with the suites behind the other figures of docs/speed.md."""

import contextlib
import sys
from pathlib import Path

from absl import flags

from cds_jax import cli
from cds_jax.benchmark.updates import Plan, Report, updates
from cds_jax.benchmark.workload import reference_config
from cds_jax.errors import choose
from experiments.benchmark import main
from tools.growth import data, sharing, tasks
from tools.images import paper_step, stream
from tools.learning import learning
from tools.peers import LIBRARIES, Peer

SUITE = flags.DEFINE_string("suite", "peers", "What to measure.")
JAXCQL = flags.DEFINE_string("jaxcql", None, "A checkout of JaxCQL.")
JAX_CORL = flags.DEFINE_string("jax_corl", None, "A checkout of JAX-CORL.")
JAX_PYTHON = flags.DEFINE_string("jax_python", sys.executable, "The Python that runs those two.")
D3RLPY = flags.DEFINE_string("d3rlpy", None, "A Python that has d3rlpy 2.x.")


def peers(plan: Plan) -> Report:
    """The cases of `cds benchmark`, in turns with the libraries that the flags name."""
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


SUITES = {x.__name__: x for x in (peers, sharing, tasks, data, learning, stream, paper_step)}

if __name__ == "__main__":
    cli.run(lambda argv: main(argv, choose(SUITES, SUITE.value, "suite")), takes_settings=True)
