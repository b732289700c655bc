"""A policy as an ONNX file, with its scaling inside."""

import dataclasses
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.cameras import View
from cds_jax.errors import CdsError, import_extra
from cds_jax.evaluation.onnx_graph import row_by_row
from cds_jax.evaluation.policy import Policy, plan_for_task, restore_policy
from cds_jax.storage.paths import PathLike, as_path, writing

CHECKED_ROWS, CHECKED_FRAMES, TOLERANCE = 64, 20, 1e-3


def _plan(policy: Policy, frames: dict[str, Array], observation: Array, task: Any) -> Array:
    """As `Policy.plan`, for one observation and the number of one of this run's tasks."""
    vectors: Any = {name: jnp.asarray(x) for name, x in policy.record.scaling.vectors.items()}
    scaling = dataclasses.replace(policy.record.scaling, **vectors).of_task(task)
    rows = policy.see(
        *jax.tree.map(lambda x: x[None], (frames, scaling.scale_observations(observation)))
    )
    chunk = plan_for_task(policy.learner, policy.state, rows, None, task)[0]
    return scaling.unscale_actions(chunk, observation)


def _translate(policy: Policy) -> Any:
    record, runs = policy.record, {name: policy.member(name) for name in policy.tasks}
    if policy.learner.takes_images:
        raise CdsError(
            "A policy that searches for its action, as qtopt does, has no ONNX form. "
            "Use cds_jax.load_policy."
        )

    row = {"observations": np.zeros(record.sizes[0], np.float32)} if record.sizes[0] else {}
    row |= {"task": np.zeros((), np.int32)}
    row |= {key: np.zeros(shape, np.uint8) for key, shape in record.cameras.items()}

    def outputs(*values: Array) -> dict[str, Array]:
        members, given = list(dict.fromkeys(runs.values())), dict(zip(row, values, strict=True))
        frames, task = {key: given.pop(key) for key in record.cameras}, given["task"]
        observation = given.get("observations", jnp.zeros(0))
        chunks = [
            _plan(member, frames, observation, jnp.array([*map(member.task_index, runs)])[task])
            for member in members
        ]
        steps, chosen = min(map(len, chunks)), jnp.array([*map(members.index, runs.values())])[task]
        chunk = jnp.stack([own[:steps] for own in chunks])[chosen]
        chunk = chunk.astype(jax.dtypes.canonicalize_dtype(record.action_type))
        chunk = chunk.reshape(steps, *record.action_shape)
        return {"actions": chunk[0]} | ({"chunk": chunk} if steps > 1 else {})

    model, columns = row_by_row(outputs, row), record.columns
    metadata = {
        "run_id": record.id,
        "step": policy.step,
        "tasks": policy.tasks,
        "runs": {name: {"id": own.record.id, "step": own.step} for name, own in runs.items()},
        "observation_layout": record.observation_layout,
        "cameras": dict(record.cameras),
        "observation_names": columns.own_names("observations"),
        "action_names": record.action_names,
        "action_labels": columns.action_labels,
    }
    for name, value in metadata.items():
        model.metadata_props.add(key=name, value=json.dumps(value))
    return model


def _error(policy: Policy, model: bytes) -> float:
    """Between onnxruntime and the policy, as a share of each action's range.

    Rounding can tip a choice that is on the edge, so the worst twentieth of the rows is excused.
    """
    runtime = import_extra("onnxruntime", "onnx", "Checking an exported policy")
    session, errors = runtime.InferenceSession(model), []
    cameras, random = policy.record.cameras, np.random.default_rng(0)
    rows = CHECKED_FRAMES if cameras else CHECKED_ROWS
    noise = random.standard_normal((rows, policy.record.sizes[0]), np.float32)
    frames = {key: random.integers(0, 256, (rows, *x), np.uint8) for key, x in cameras.items()}
    for index, task in enumerate(policy.tasks):
        scaling = policy.record.scaling.of_task(index)
        observations = scaling.unscale_observations(noise)
        observations -= scaling.beyond_range(observations, 0)
        inputs = {"observations": observations} if observations.size else {}
        inputs |= {"task": np.full(rows, index, np.int64), **frames}
        seen = View(frames, observations) if cameras else observations
        with jax.default_matmul_precision("highest"):
            gaps = np.abs(session.run(None, inputs)[0] - policy(seen, task))
        spans = np.ptp(scaling.logged_limits, axis=0)
        errors.append(np.max(gaps.reshape(len(gaps), -1) / np.where(spans > 0, spans, 1), axis=1))
    return float(np.quantile(errors, 0.95, axis=1).max())


def export(workdir: PathLike, output: PathLike, *, step: int | str | None = None) -> list[str]:
    """Writes a run's policy as ONNX, after checking that onnxruntime gives the same actions.

    The model maps `observations` (float32 [rows, size], raw) and `task` (int64 [rows]) to
    `actions` in the data's units, as the policy gives them. If the policy plans several steps, a
    second output `chunk` has them all. It computes in float32, however it was trained. Each camera
    is a further input under its key (uint8 [rows, height, width, 3]), with its encoder inside.

    Returns:
        The names of the tasks, in the order that `task` counts them.
    """
    policy = restore_policy(workdir, step)
    model = _translate(policy).SerializeToString()
    if not (error := _error(policy, model)) < TOLERANCE:
        raise CdsError(f"The ONNX model's actions are off by {error:.2%} of their range.")
    with writing(as_path(output)) as scratch:
        scratch.write_bytes(model)
    return policy.tasks
