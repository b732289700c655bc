"""Task-conditioned networks.

Arrays lead with [tasks, rows]: `observations[i]` is seen as task i.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from ml_collections import ConfigDict

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.groups import LARGEST_GROUP, for_each_task, task_groups
from cds_jax.data.spaces import Spaces, columns_of
from cds_jax.errors import CdsError
from cds_jax.learners.layers import FULL_PRECISION, bfloat16_dot_general, layer_norm_relu
from cds_jax.learners.parallel import split_rows

Params = Any


@dataclasses.dataclass(frozen=True)
class Architecture:
    """What all networks of one learner have in common."""

    tasks: int
    observation_size: int
    action_size: int
    hidden: tuple[int, ...] = setting((256, 256), "The widths of the hidden layers.", POSITIVE)
    layer_norm: bool = setting(True, "Normalises the layers of critics and value networks.")
    orthogonal: bool = setting(False, "Draws orthogonal initial weights in place of LeCun's.")
    separate: bool = setting(False, "Gives each task its own networks in place of a one-hot input.")
    heads: bool | None = setting(
        None,
        "Gives the tasks one trunk and an output layer each, in place of a one-hot input. IQL then "
        "learns every task from each pass over a transition, so a run chooses it for IQL.",
        chosen=True,
    )
    fourier_inputs: tuple[int, ...] = setting(
        (),
        "The observation columns whose sines and cosines are appended.",
        NON_NEGATIVE,
        chosen=True,
    )
    fourier_octaves: int = setting(
        4, "The number of frequencies for those columns.", POSITIVE, chosen=True
    )
    dtype: Literal["auto", "float32", "bfloat16"] = setting(
        "auto", "The precision of products between hidden layers.", chosen=True
    )
    value_scale: float | None = setting(
        None, "Multiplies the outputs of critics and value networks.", POSITIVE, chosen=True
    )
    critics: int = setting(2, "The number of Q-networks, whose minimum counts.", POSITIVE)
    image_shape: tuple[int, ...] = ()
    mesh: Mesh | None = None  # The devices that divide the rows among them.
    spaces: Spaces = dataclasses.field(default_factory=Spaces)

    @staticmethod
    def check(config: ConfigDict) -> None:
        for field in ("network", "acl"):
            if not config[field].hidden:
                raise CdsError(f"{field}.hidden needs at least one layer, such as (256, 256).")
        if config.network.heads and config.network.separate:
            raise CdsError("network.heads and network.separate exclude each other.")

    def __post_init__(self) -> None:
        if any(column >= self.observation_size for column in self.fourier_inputs):
            raise CdsError(
                f"network.fourier_inputs is {self.fourier_inputs}, "
                f"but observations have {self.observation_size} columns."
            )

    @property
    def frequencies(self) -> list[float]:
        return [2.0 ** (octave + 1) for octave in range(self.fourier_octaves)]

    def features(self, observations: Array) -> Array:
        """Appends zooms, and sines and cosines of the chosen inputs, to show fine detail."""
        parts = [self.spaces.embed_observations(observations)]
        if self.fourier_inputs:
            chosen = columns_of(observations, self.fourier_inputs)
            angles = jnp.concatenate([chosen * each for each in self.frequencies], axis=-1)
            parts += [jnp.sin(angles), jnp.cos(angles)]
        if self.spaces.zooms:
            parts.append(self.spaces.zoom(observations))
        return jnp.concatenate(parts, axis=-1)


class Mlp(nn.Module):
    """ReLU layers from states [rows, size] and any actions [rows, proposals, size] to outputs."""

    architecture: Architecture
    outputs: int
    layer_norm: bool
    heads: tuple[int, ...] = ()  # A last axis of the outputs, if there is one.

    @nn.compact
    def __call__(self, states: Array, actions: Array | None = None) -> Array:
        hidden = self.architecture.hidden
        dot = bfloat16_dot_general if self.architecture.dtype == "bfloat16" else None
        init = nn.initializers.lecun_normal()
        if self.architecture.orthogonal:
            init = nn.initializers.orthogonal(2**0.5)

        # 8 bits resolve neither states nor values, so the first and last layers ask for all of
        # float32's. Otherwise an accelerator would round their factors.
        first = functools.partial(nn.Dense, hidden[0], kernel_init=init, precision=FULL_PRECISION)
        x = first(name="input")(states)
        if actions is not None:
            # Each state goes through the first layer once, however many actions it is paired with.
            moves = first(use_bias=False, name="action")(actions.reshape(-1, actions.shape[-1]))
            x = (x[:, None] + moves.reshape(len(x), -1, hidden[0])).reshape(moves.shape)
        for index, width in enumerate(hidden):
            if index:
                x = nn.Dense(width, kernel_init=init, dot_general=dot, name=f"hidden_{index}")(x)
            x = layer_norm_relu(x) if self.layer_norm else nn.relu(x)

        small = nn.initializers.variance_scaling(1e-2, "fan_in", "uniform")
        features = self.outputs, *self.heads
        y = nn.DenseGeneral(features, kernel_init=small, precision=FULL_PRECISION, name="output")(x)
        return y if actions is None else y.reshape(*actions.shape[:-1], *features)


@dataclasses.dataclass(frozen=True)
class TaskNetwork:
    """An MLP that knows the task: by a one-hot input, or by a head or all weights for each."""

    architecture: Architecture
    outputs: int
    takes_actions: bool = False
    layer_norm: bool = False
    output_scale: float = 1.0

    @property
    def _module(self) -> Mlp:
        shape = self.architecture
        return Mlp(shape, self.outputs, self.layer_norm, (shape.tasks,) if shape.heads else ())

    def init(self, key: Array) -> Params:
        shape = self.architecture
        states = shape.features(jnp.zeros((1, shape.observation_size)))
        actions = jnp.zeros((1, 1, shape.action_size)) if self.takes_actions else None
        if shape.separate:
            keys = jax.random.split(key, shape.tasks)
            return jax.vmap(lambda k: self._module.init(k, states, actions)["params"])(keys)
        states = states if shape.heads else jnp.pad(states, ((0, 0), (0, shape.tasks)))
        return self._module.init(key, states, actions)["params"]

    def __call__(
        self,
        params: Params,
        observations: Array,
        actions: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        """Maps [tasks, rows, size] to [tasks, rows, outputs].

        Args:
            params: From `init`.
            observations: [tasks, rows, size]. With heads, fewer lines serve a group of tasks each.
            actions: [tasks, rows, proposals, size]; the result then has that third axis too.
            tasks: Which task each entry of the first axis is. All of them in order by default.
        """
        shape = self.architecture
        states = shape.features(observations)
        if actions is not None:
            states = for_each_task(states, len(actions))
        if shape.separate:
            params = params if tasks is None else jax.tree.map(lambda x: x[tasks], params)
            return self._divided(jax.vmap(self._apply))(params, states, actions)
        if shape.tasks > LARGEST_GROUP:
            return self._with_own_weights(params, states, actions, tasks)
        count, rows = states.shape[:2]
        one_hot = jax.nn.one_hot(jnp.arange(count) if tasks is None else tasks, shape.tasks)
        if not shape.heads:
            states = jnp.concatenate([states, jnp.repeat(one_hot[:, None], rows, axis=1)], axis=-1)
        y = self._divided(self._apply_to_all_lines)(params, states, actions)
        if not shape.heads:
            return y
        if count == 1 and tasks is None:
            return jnp.moveaxis(y[0], -1, 0)
        return jnp.sum(y * jnp.expand_dims(one_hot, range(1, y.ndim - 1)), axis=-1)

    def _with_own_weights(
        self, params: Params, states: Array, actions: Array | None, tasks: Array | None
    ) -> Array:
        """Hands each line only its tasks' weights, so a row costs the same however many there are.

        A one-hot input picks a row of the first kernel, which then acts as a bias.
        """
        shape, size, axes = self.architecture, states.shape[-1], dict.fromkeys(params, None)
        if not shape.heads:
            kernel, bias = params["input"]["kernel"], params["input"]["bias"]
            own = kernel[size:] if tasks is None else kernel[size:][tasks]
            params = {**params, "input": {"kernel": kernel[:size], "bias": bias + own}}
            each = jax.vmap(self._apply, (axes | {"input": {"kernel": None, "bias": 0}}, 0, 0))
            return self._divided(each)(params, states, actions)
        groups = task_groups(shape.tasks, len(states)) if tasks is None else tasks[:, None]
        heads = jax.tree.map(lambda x: jnp.moveaxis(x[..., groups], -2, 0), params["output"])
        each = jax.vmap(self._apply, (axes | {"output": 0}, 0, 0))
        y = self._divided(each)({**params, "output": heads}, states, actions)
        return jax.lax.collapse(jnp.moveaxis(y, -1, 1), 0, 2)[
            : shape.tasks if tasks is None else None
        ]

    def _divided(self, function: Callable[..., Array]) -> Callable[..., Array]:
        divided = split_rows(function, self.architecture.mesh)
        return lambda *arguments: divided(*arguments) * self.output_scale

    def _apply(self, params: Params, states: Array, actions: Array | None) -> Array:
        module = self._module.clone(heads=params["output"]["bias"].shape[1:])
        return jnp.asarray(module.apply({"params": params}, states, actions))

    def _apply_to_all_lines(self, params: Params, states: Array, actions: Array | None) -> Array:
        # Plain matrices multiply fastest.
        flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (states, actions))
        y = self._apply(params, *flat)
        return y.reshape(*states.shape[:2], *y.shape[1:])


@dataclasses.dataclass(frozen=True)
class Critics:
    """Several Q-networks, evaluated as one."""

    outputs: ClassVar[int] = 1

    architecture: Architecture
    count: int = 2

    @property
    def inputs(self) -> int:
        """How many numbers they take beside the state."""
        return self.architecture.spaces.width(self.architecture.action_size)

    @property
    def _network(self) -> TaskNetwork:
        shape = dataclasses.replace(self.architecture, action_size=self.inputs)
        return TaskNetwork(shape, self.outputs, True, shape.layer_norm, shape.value_scale or 1.0)

    def init(self, key: Array) -> Params:
        return jax.vmap(self._network.init)(jax.random.split(key, self.count))

    def __call__(
        self, params: Params, observations: Array, actions: Array, tasks: Array | None = None
    ) -> Array:
        """Q of one action [tasks, rows, size] in each state, [critics, tasks, rows]."""
        return self.of_proposals(params, observations, actions[:, :, None], tasks)[..., 0]

    def of_proposals(
        self, params: Params, observations: Array, actions: Array, tasks: Array | None = None
    ) -> Array:
        """Q of several actions in each state, [critics, tasks, rows, proposals].

        `actions` is [tasks, rows, proposals, size], or leads with a further axis of critics.
        """
        embedded = self.architecture.spaces.embed(actions)
        return self._outputs(params, observations, embedded, tasks)[..., 0]

    def of_chunks(
        self, params: Params, observations: Array, chunks: Array, tasks: Array | None = None
    ) -> Array:
        """As `of_proposals`, for the first actions of [tasks, rows, proposals, steps, size]."""
        return self.of_proposals(params, observations, chunks[..., 0, :], tasks)

    def _outputs(
        self, params: Params, observations: Array, actions: Array | None, tasks: Array | None
    ) -> Array:
        if self.count == 1:  # On a CPU, an axis of one makes the layer norm's sums far slower.
            actions = jax.tree.map(lambda x: x.reshape(x.shape[-4:]), actions)
            alone = jax.tree.map(lambda x: x[0], params)
            return self._network(alone, observations, actions, tasks)[None]
        # Given one copy of the inputs, XLA would merge the first layers and transpose the result.
        observations = jnp.broadcast_to(observations, (self.count, *observations.shape))
        actions = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *x.shape[-4:])), actions)
        return jax.vmap(self._network, (0, 0, 0, None))(params, observations, actions, tasks)
