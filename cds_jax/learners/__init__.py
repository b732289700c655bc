"""Offline learners. Each offers `conservative_q`, a weighted `update` and `act`."""

import dataclasses

from jax.sharding import Mesh
from ml_collections import ConfigDict

from cds_jax.config.settings import declared, read
from cds_jax.data.spaces import Spaces
from cds_jax.errors import CdsError, choose, listing
from cds_jax.learners.acl import Acl
from cds_jax.learners.base import Learner
from cds_jax.learners.bc import Bc
from cds_jax.learners.brac import Brac
from cds_jax.learners.cql import Cql
from cds_jax.learners.discrete_cql import DiscreteCql, MixedCql
from cds_jax.learners.encoded import Encoded, Standardised
from cds_jax.learners.end_to_end import FEATURES, EndToEnd
from cds_jax.learners.iql import Iql
from cds_jax.learners.networks import Architecture
from cds_jax.learners.qtopt import QtOpt
from cds_jax.learners.rebrac import Rebrac

LEARNERS: dict[str, type[Learner]] = {
    "cql": Cql,
    "iql": Iql,
    "bc": Bc,
    "brac": Brac,
    "rebrac": Rebrac,
    "qtopt": QtOpt,
}


def make_learner(
    config: ConfigDict,
    tasks: int,
    observation_size: int,
    action_size: int,
    on_one_cpu: bool = False,
    image_shape: tuple[int, ...] = (),
    mesh: Mesh | None = None,
    spaces: Spaces | None = None,
) -> Learner:
    """The learner that `config.learner` names, with the settings of its section."""
    sizes = {"tasks": tasks, "observation_size": observation_size, "action_size": action_size}
    data = {"image_shape": image_shape, "spaces": spaces or Spaces()}
    shape = read(Architecture, config.network, **sizes, **data, mesh=mesh)
    if shape.dtype == "auto":  # `train` chooses it. Other callers get the plain one.
        shape = dataclasses.replace(shape, dtype="float32")
    common = {name: config[name] for name in declared(Learner)} | {"on_one_cpu": on_one_cpu}
    kind = choose(LEARNERS, config.learner, "learner")
    if kind.takes_images and not image_shape:
        fitting = [name for name, k in LEARNERS.items() if not k.takes_images]
        raise CdsError(
            f"The data has no images, so the learner {config.learner} cannot take it. Set learner "
            f"to {' or '.join(fitting)}."
        )
    per_task = config.observation.per_task
    has_mlp_options = kind.takes_images and (shape.separate or shape.fourier_inputs)
    if image_shape and (config.acl.enabled or per_task or has_mlp_options):
        raise CdsError(
            "acl.enabled and observation.per_task are not for images that the learner encodes "
            "itself, and network.separate and network.fourier_inputs are not for qtopt."
        )
    if kind is Cql and shape.spaces.choices:
        kind = DiscreteCql if len(shape.spaces.choices) == action_size else MixedCql
    if shape.spaces.choices and not kind.create(config, architecture=shape, **common).takes_choices:
        if names := shape.spaces.unordered:
            raise CdsError(
                f"The actions hold choices ({listing(names)}), and {config.learner} with these "
                "settings learns only amounts. Use the default learner, bc or cql."
            )
        shape = dataclasses.replace(shape, spaces=dataclasses.replace(shape.spaces, choices=()))
    if image_shape and not kind.takes_images:
        size = observation_size + FEATURES * image_shape[-1] // 3
        seen = dataclasses.replace(shape, observation_size=size, image_shape=())
        inner = kind.create(config, architecture=seen, **common)
        return EndToEnd(architecture=shape, **common, inner=inner, shift=config.encoder.shift)
    acl = read(Acl, config.acl, architecture=shape)
    if not acl.enabled:
        learner = kind.create(config, architecture=shape, **common)
        return Standardised(architecture=shape, **common, inner=learner) if per_task else learner
    plain = dataclasses.replace(shape.spaces, observation_angles=(), zooms=())
    encoded = dataclasses.replace(
        shape, observation_size=acl.outputs, fourier_inputs=(), spaces=plain
    )
    inner = kind.create(config, architecture=encoded, **common)
    return Encoded(architecture=shape, **common, acl=acl, inner=inner)
