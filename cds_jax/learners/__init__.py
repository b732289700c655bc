"""Offline learners. Each offers `conservative_q`, a weighted `update` and `act`."""

from ml_collections import ConfigDict

from cds_jax.errors import CdsError, choose
from cds_jax.learners.base import Learner
from cds_jax.learners.cql import Cql
from cds_jax.learners.iql import Iql
from cds_jax.learners.networks import Architecture

LEARNERS: dict[str, type[Learner]] = {"cql": Cql, "iql": Iql}


def make_learner(
    config: ConfigDict, tasks: int, observation_size: int, action_size: int, on_one_cpu: bool = False
) -> Learner:
    """The learner that `config.learner` names, with the settings of its section."""
    network = config.network.to_dict()
    num_critics = network.pop("critics")
    if any(column >= observation_size for column in network["fourier_inputs"]):
        raise CdsError(
            f"network.fourier_inputs is {network['fourier_inputs']}, "
            f"but observations have {observation_size} columns."
        )
    return choose(LEARNERS, config.learner, "learner")(
        architecture=Architecture(tasks, observation_size, action_size, **network),
        num_critics=num_critics,
        discount=config.discount,
        target_rate=config.target_rate,
        steps=config.steps,
        final_rate_share=config.final_rate_share,
        on_one_cpu=on_one_cpu,
        **config.get(config.learner, {}),
    )
