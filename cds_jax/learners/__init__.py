"""Offline learners. Each offers `conservative_q`, a weighted `update` and `act`."""

import dataclasses

from jax.sharding import Mesh
from ml_collections import ConfigDict

from cds_jax.errors import CdsError, choose
from cds_jax.learners.acl import Acl
from cds_jax.learners.base import Learner
from cds_jax.learners.brac import Brac
from cds_jax.learners.cql import Cql
from cds_jax.learners.encoded import Encoded, Standardised
from cds_jax.learners.iql import Iql
from cds_jax.learners.networks import Architecture
from cds_jax.learners.qtopt import QtOpt
from cds_jax.learners.rebrac import Rebrac

LEARNERS: dict[str, type[Learner]] = {
    "cql": Cql,
    "iql": Iql,
    "brac": Brac,
    "rebrac": Rebrac,
    "qtopt": QtOpt,
}


def _fields(section: ConfigDict | dict) -> dict:
    """Learners are hashed, so lists become tuples."""
    return {name: tuple(x) if isinstance(x, list) else x for name, x in section.items()}


def make_learner(
    config: ConfigDict,
    tasks: int,
    observation_size: int,
    action_size: int,
    on_one_cpu: bool = False,
    image_shape: tuple[int, ...] = (),
    mesh: Mesh | None = None,
) -> Learner:
    """The learner that `config.learner` names, with the settings of its section."""
    network = _fields(config.network)
    # `train` chooses these two. Other callers get the plain ones.
    network["value_scale"] = network["value_scale"] or 1.0
    network["dtype"] = "float32" if network["dtype"] == "auto" else network["dtype"]
    if any(column >= observation_size for column in network["fourier_inputs"]):
        raise CdsError(
            f"network.fourier_inputs is {network['fourier_inputs']}, "
            f"but observations have {observation_size} columns."
        )
    common = {
        "num_critics": network.pop("critics"),
        "target_rate": config.target_rate,
        "steps": config.steps,
        "final_rate_share": config.final_rate_share,
        "actor_decay": config.actor_decay,
        "on_one_cpu": on_one_cpu,
    }
    shape = Architecture(
        tasks, observation_size, action_size, **network, image_shape=image_shape, mesh=mesh
    )
    kind, section = choose(LEARNERS, config.learner, "learner"), config.get(config.learner, {})
    if kind.takes_images != bool(image_shape):
        fitting = [name for name, k in LEARNERS.items() if k.takes_images == bool(image_shape)]
        raise CdsError(
            f"The data has {'' if image_shape else 'no '}images, so the learner {config.learner} "
            f"cannot take it. Set learner to {' or '.join(fitting)}."
        )
    per_task = config.observation.per_task
    if image_shape and (config.acl.enabled or per_task or shape.separate or shape.fourier_inputs):
        raise CdsError(
            "acl.enabled, observation.per_task, network.separate and network.fourier_inputs "
            "are not for images."
        )
    learner = kind(architecture=shape, **common, **_fields(section))
    acl = _fields(config.acl)
    if not acl.pop("enabled"):
        return Standardised(architecture=shape, **common, inner=learner) if per_task else learner
    encoded = dataclasses.replace(shape, observation_size=acl["outputs"], fourier_inputs=())
    inner = dataclasses.replace(learner, architecture=encoded)
    return Encoded(architecture=shape, **common, acl=Acl(shape, **acl), inner=inner)
