"""A policy as an ONNX file, with its scaling inside."""

import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cds_jax.errors import CdsError, import_extra
from cds_jax.evaluation.policy import Policy, TunedPolicy, restore_policy
from cds_jax.learners.actor_critic import ActorCritic
from cds_jax.learners.ascent import LONGEST_STEP
from cds_jax.learners.distributions import LOG_STD_RANGE
from cds_jax.learners.encoded import Encoded, Standardised
from cds_jax.learners.iql import Iql, IqlState
from cds_jax.learners.layers import LAYER_NORM_EPSILON
from cds_jax.learners.networks import Architecture, Params
from cds_jax.learners.rebrac import Rebrac
from cds_jax.storage.paths import PathLike, as_path, writing

OPSET, IR_VERSION = 17, 8


class _Graph:
    """Collects nodes. Calling it adds one, and returns the name of its output."""

    def __init__(self) -> None:
        self.onnx = import_extra("onnx", "onnx", "Exporting a policy")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.task = "task"

    def __call__(self, operation: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        names = []
        for value in inputs:
            names.append(value if isinstance(value, str) else f"constant_{len(self.constants)}")
            if not isinstance(value, str):
                self.constants.append(self.onnx.numpy_helper.from_array(value, names[-1]))
        output = f"{operation}_{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operation, names, [output], **attributes))
        return output

    def of_task(self, vectors: np.ndarray) -> str | np.ndarray:
        """One vector for all tasks as it is, or from [tasks, size] that of each row's task."""
        return self("Gather", vectors, self.task) if vectors.ndim > 1 else vectors

    def mean(self, x: str) -> str:
        return self("ReduceMean", x, axes=[-1])

    def one_hot(self, tasks: int) -> str:
        return self("Gather", np.eye(tasks, dtype=np.float32), self.task)

    def pick(self, x: str, tasks: int) -> str:
        """From [tasks, rows, size], the line of each row's task."""
        chosen = self("Unsqueeze", self("Transpose", self.one_hot(tasks)), np.array([2], np.int64))
        return self("ReduceSum", self("Mul", x, chosen), np.array([0], np.int64), keepdims=0)

    def features(self, x: str, shape: Architecture) -> str:
        if not shape.fourier_inputs:
            return x
        chosen = self("Gather", x, np.array(shape.fourier_inputs, np.int64), axis=1)
        scaled = [self("Mul", chosen, np.array(f, np.float32)) for f in shape.frequencies]
        angles = self("Concat", *scaled, axis=1)
        return self("Concat", x, self("Sin", angles), self("Cos", angles), axis=1)

    def mlp(self, x: str, params: Params, separate: bool = False) -> str:
        """With `separate`, every task's network sees every row, giving [tasks, rows, size]."""
        for name in ["input", *(f"hidden_{i}" for i in range(1, len(params) - 1)), "output"]:
            kernel, bias = params[name]["kernel"], params[name]["bias"]
            x = self("Add", self("MatMul", x, kernel), bias[:, None] if separate else bias)
            x = x if name == "output" else self("Relu", x)
        return x

    def model(self, output: str, sizes: Sequence[int], metadata: dict[str, str]) -> Any:
        helper, kinds = self.onnx.helper, self.onnx.TensorProto
        inputs = [
            helper.make_tensor_value_info("observations", kinds.FLOAT, ["rows", sizes[0]]),
            helper.make_tensor_value_info("task", kinds.INT64, ["rows"]),
        ]
        outputs = [helper.make_tensor_value_info("actions", kinds.FLOAT, ["rows", sizes[1]])]
        nodes = [*self.nodes, helper.make_node("Identity", [output], ["actions"])]
        model = helper.make_model(
            helper.make_graph(nodes, "policy", inputs, outputs, self.constants),
            producer_name="cds-jax",
            ir_version=IR_VERSION,
            opset_imports=[helper.make_opsetid("", OPSET)],
        )
        helper.set_model_props(model, metadata)
        self.onnx.checker.check_model(model)
        return model


def _slope(graph: _Graph, shape: Architecture, critics: Params, states: str, actions: str) -> str:
    """The gradient of the critics' sum in the actions, as a backward pass written out.

    Arrays are [critics, rows, size], or for separate networks [critics, tasks, rows, size].
    """
    names = ["input", *(f"hidden_{i}" for i in range(1, len(shape.hidden)))]
    x, saved = states, []
    for name in names:
        layer = critics[name]
        x = graph("Add", graph("MatMul", x, layer["kernel"]), layer["bias"][..., None, :])
        if name == "input":
            x = graph("Add", x, graph("MatMul", actions, critics["action"]["kernel"]))
        std = None
        if shape.layer_norm:
            x = graph("Sub", x, graph.mean(x))
            variance = graph.mean(graph("Mul", x, x))
            std = graph("Sqrt", graph("Add", variance, np.array(LAYER_NORM_EPSILON, np.float32)))
            x = graph("Div", x, std)
        saved.append((x, std))
        x = graph("Relu", x)

    head = critics["output"]["kernel"]
    slope: Any = head.swapaxes(-1, -2)
    if shape.heads:
        slope = graph("Gather", head[:, :, 0].swapaxes(-1, -2), graph.task, axis=1)
    for name, (x, std) in reversed(list(zip(["action", *names[1:]], saved, strict=True))):
        slope = graph("Mul", slope, graph("Relu", graph("Sign", x)))
        if std:
            along = graph("Mul", x, graph.mean(graph("Mul", slope, x)))
            slope = graph("Div", graph("Sub", graph("Sub", slope, graph.mean(slope)), along), std)
        slope = graph("MatMul", slope, critics[name]["kernel"].swapaxes(-1, -2))
    slope = graph("ReduceSum", slope, np.array([0], np.int64), keepdims=0)
    return graph.pick(slope, shape.tasks) if shape.separate else slope


def _ascend(graph: _Graph, learner: Iql, state: IqlState, states: str, mean: str) -> str:
    """As `Iql.ascend`."""
    std = graph.of_task(np.exp(np.clip(state.actor.params["log_std"][:, 0], *LOG_STD_RANGE)))
    slope = _slope(graph, learner.architecture, state.critics.params, states, mean)
    assert state.slope_scale is not None
    gain = np.asarray(state.slope_scale.gain) * (learner.architecture.value_scale or 1.0)
    step = graph("Mul", graph("Mul", slope, std), graph.of_task(gain[:, None]))
    excess = graph("Div", graph("ReduceL2", step, axes=[-1]), np.array(LONGEST_STEP, np.float32))
    step = graph("Div", step, graph("Max", excess, np.array(1, np.float32)))
    step = graph("Mul", step, np.array(learner.ascent, np.float32))
    moved = graph("Add", mean, graph("Mul", step, std))
    return graph("Clip", moved, np.array(-1, np.float32), np.array(1, np.float32))


def _actions(graph: _Graph, policy: Policy, task: str) -> str:
    """Adds a run's actor. `task` is the node that numbers tasks as that run does."""
    graph.task = task
    if policy.record.image_shape:
        raise CdsError(
            "A policy that searches for its action, as qtopt does, has no ONNX form. "
            "Use cds_jax.load_policy."
        )
    scaling = policy.record.scaling
    learner, state = policy.learner, jax.device_get(policy.state)
    x = graph("Sub", "observations", graph.of_task(scaling.observation_mean))
    x = graph("Mul", x, graph.of_task(scaling.observation_gain))
    if isinstance(learner, Standardised):
        mean, gain = (graph.of_task(state.encoder[name]) for name in ("mean", "gain"))
        x = graph("Mul", graph("Sub", x, mean), gain)
        learner, state = learner.inner, state.inner
    x = graph.features(x, learner.architecture)
    if isinstance(learner, Encoded):
        ones = np.ones(learner.acl.outputs, np.float32)
        x = graph.mlp(x, state.encoder)
        x = graph("LayerNormalization", x, ones, epsilon=LAYER_NORM_EPSILON)
        learner, state = learner.inner, state.inner
    if not isinstance(learner, Iql | Rebrac | ActorCritic):
        raise CdsError(f"The actor of the learner {type(learner).__name__} has no ONNX form.")

    shape = learner.architecture
    actor = state.actor.params["mean"] if isinstance(learner, Iql) else state.actor.params
    states = x
    if shape.separate:
        x = graph.pick(graph.mlp(states, actor, separate=True), shape.tasks)
    elif shape.heads:
        heads = {name: np.moveaxis(v, -1, 0) for name, v in actor["output"].items()}
        heads["bias"] = heads["bias"][:, None]
        x = graph.pick(graph.mlp(states, {**actor, "output": heads}), shape.tasks)
    else:
        states = graph("Concat", states, graph.one_hot(shape.tasks), axis=1)
        x = graph.mlp(states, actor)
    x = graph("Tanh", graph("Gather", x, np.arange(shape.action_size, dtype=np.int64), axis=1))
    if isinstance(learner, Iql) and learner.ascent:
        x = _ascend(graph, learner, state, states, x)
    radius, centre, floor, ceiling = map(
        graph.of_task, (scaling.action_radius, scaling.action_centre, *scaling.action_limits)
    )
    return graph("Min", graph("Max", graph("Add", graph("Mul", x, radius), centre), floor), ceiling)


def _translate(policy: Policy) -> Any:
    graph = _Graph()
    members = policy.members if isinstance(policy, TunedPolicy) else {}
    first, *others = dict.fromkeys(members.values()) or [policy]
    x = _actions(graph, first, "task")
    for member in others:
        numbers = np.array([member.task_index(name) for name in policy.tasks], np.int64)
        theirs = _actions(graph, member, graph("Gather", numbers, "task"))
        chosen = np.array([[members[name] is member] for name in policy.tasks])
        x = graph("Where", graph("Gather", chosen, "task"), theirs, x)
    runs = {name: members.get(name, policy) for name in policy.tasks}
    metadata = {
        "run_id": policy.record.id,
        "step": policy.step,
        "tasks": policy.tasks,
        "runs": {name: {"id": own.record.id, "step": own.step} for name, own in runs.items()},
        "observation_layout": policy.record.observation_layout,
        "observation_names": policy.record.columns.own_names("observations"),
        "action_names": policy.record.action_names,
    }
    sizes = policy.record.sizes[:2]
    return graph.model(x, sizes, {name: json.dumps(value) for name, value in metadata.items()})


def _largest_error(policy: Policy, model: bytes) -> float:
    """Between onnxruntime and the policy, as a share of each action's range."""
    runtime = import_extra("onnxruntime", "onnx", "Checking an exported policy")
    session, errors = runtime.InferenceSession(model), []
    noise = np.random.default_rng(0).standard_normal((64, policy.record.sizes[0]), np.float32)
    for index, task in enumerate(policy.tasks):
        scaling = policy.record.scaling.of_task(index)
        observations = scaling.unscale_observations(noise)
        inputs = {"observations": observations, "task": np.full(len(noise), index, np.int64)}
        with jax.default_matmul_precision("highest"):
            ours = scaling.scale_actions(policy(observations, task))
        errors.append(np.abs(scaling.scale_actions(session.run(None, inputs)[0]) - ours).max() / 2)
    return float(np.max(errors))


def export(workdir: PathLike, output: PathLike, *, step: int | str | None = None) -> list[str]:
    """Writes a run's policy as ONNX, after checking that onnxruntime gives the same actions.

    The model maps `observations` (float32 [rows, size], raw) and `task` (int64 [rows]) to
    `actions` in the data's units. It computes in float32, however it was trained.

    Returns:
        The names of the tasks, in the order that `task` counts them.
    """
    policy = restore_policy(workdir, step)
    model = _translate(policy).SerializeToString()
    error = _largest_error(policy, model)
    if not error < 1e-3:
        raise CdsError(f"The ONNX model's actions are off by {error:.2%} of their range.")
    with writing(as_path(output)) as scratch:
        scratch.write_bytes(model)
    return policy.tasks
