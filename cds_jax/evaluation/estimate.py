"""How good a policy is, from logs alone, or why the logs cannot tell."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from cds_jax.config import default_config, settled, update
from cds_jax.data.dataset import Dataset
from cds_jax.data.prepared import POOL, check_names, load_sources, owners_of
from cds_jax.data.relabel import take_rows
from cds_jax.data.sampler import Table
from cds_jax.data.tabulate import tabulate
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError, CdsWarning, listing, unknown
from cds_jax.evaluation.assumptions import Regression, has_hidden_state, same_dynamics
from cds_jax.evaluation.coverage import Coverage
from cds_jax.evaluation.evidence import Act, ActionFeatures, Evidence
from cds_jax.evaluation.fitted_values import can_fit, fitted_values, logged_values
from cds_jax.evaluation.model_values import Unscorable, model_values
from cds_jax.evaluation.policy import Policy, restore_policy
from cds_jax.evaluation.verdict import Findings, Verdict, judge
from cds_jax.storage.paths import PathLike
from cds_jax.terminal import format_table

AnyPolicy = Callable[[np.ndarray, str], np.ndarray]
Estimate = dict[str, Any]

METHODS = {"fqe": "fitted Q evaluation", "model": "rollouts in a model of the dynamics"}
ROWS_AT_ONCE = 16_384
NO_IMAGES = "Estimates are for state observations only. Judge a policy for images in an `env`."
LARGEST_PROVEN_DISCOUNT = 0.9  # Beyond it, FQE's intervals miss the best policies.
UNPROVEN = (
    "its interval is unproven on such problems: coverage is shown only for FQE, on logged states "
    f"that lie close together and with a discount of at most {LARGEST_PROVEN_DISCOUNT}"
)
CHUNKS = "the policy takes chunks of actions, and FQE has it plan anew at every step"
HIDDEN_STATE = (
    "the state is not fully observed: earlier steps help to predict the next observation, so add "
    "them or the missing quantity to the observations"
)


def _checked_actions(act: Act, task: str, width: int, observations: np.ndarray) -> np.ndarray:
    parts = []
    for block in np.array_split(observations, -(-len(observations) // ROWS_AT_ONCE)):
        actions = np.asarray(act(block.copy()))
        shapes = [(len(block), width), *[(len(block),)] * (width == 1)]
        if actions.shape not in shapes or actions.dtype.kind not in "biuf":
            raise CdsError(
                f"For task {task!r} and observations of shape {block.shape}, the policy returned "
                f"{actions.dtype} {actions.shape}. It must return numbers of shape {shapes[0]}."
            )
        if not np.isfinite(actions).all():
            raise CdsError(f"For task {task!r}, the policy returned NaN or infinity.")
        parts.append(actions.reshape(len(block), width))
    return np.concatenate(parts)


def _act(policy: AnyPolicy, task: Task, width: int, in_episodes: bool) -> Act:
    """A trained policy samples as it will when it runs. Only `in_episodes` does it keep a chunk."""
    seeds = itertools.count()

    def act(observations: np.ndarray) -> np.ndarray:
        if isinstance(policy, Policy):
            return policy.controller(task.name, next(seeds))(observations)
        return policy(observations, task.name)

    chosen = policy.controller(task.name) if in_episodes and isinstance(policy, Policy) else act
    return functools.partial(_checked_actions, chosen, task.name, width)


def _plans_chunks(policy: AnyPolicy, task: Task) -> bool:
    if not isinstance(policy, Policy):
        return False
    return len(policy.plan(np.zeros((1, policy.record.sizes[0])), task.name, warn=False)[0]) > 1


def _load(
    policy: AnyPolicy, tasks: Sequence[Task], pool: Source | None
) -> tuple[Table, ActionFeatures]:
    """All the data in one table, with observations and rewards in the user's units."""
    datasets = load_sources(tasks, pool)
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    if len(states) < len(datasets):
        raise CdsError(NO_IMAGES)
    for task, own in zip(tasks, states, strict=False):
        if task.reward is None and own.rewards is None:
            raise CdsError(
                f"A return cannot be estimated for task {task.name!r}, since its data has no "
                "rewards. Give the task a `reward` function, or score the policy in an `env`."
            )
    config = update(default_config(), {"data.held_out": 0.0})
    if isinstance(policy, Policy):
        states = policy.record.aligned(owners_of(tasks, states), states)
        config.data.drop_glitches = policy.record.config.data.drop_glitches
    table = cast(Table, tabulate(tasks, states, config).training)
    features = ActionFeatures.create(table, states[0])
    return table._replace(actions=features(table.actions)), features


def _only(table: Table, logs: np.ndarray) -> Table:
    """Without the rows of the logs that this mask leaves out."""
    sizes = np.diff([*table.bounds, len(table.actions)])[: len(logs)]
    successors = np.where(table.episode_ends, -1, np.arange(1, len(table.actions) + 1))
    return take_rows(table, np.flatnonzero(np.repeat(logs, sizes)), successors)


def _doubts(
    policy: AnyPolicy, evidence: Evidence, method: str, regression: Regression
) -> dict[str, str]:
    """Those that need no fit."""
    doubts, own = {}, np.arange(*regression.table.bounds[evidence.index : evidence.index + 2])
    if method != "fqe" or not can_fit(evidence) or evidence.discount > LARGEST_PROVEN_DISCOUNT:
        doubts["unproven"] = UNPROVEN
    if not evidence.coverage.has_gaps and method == "fqe" and has_hidden_state(regression, own):
        doubts["hidden_state"] = HIDDEN_STATE
    if method == "fqe" and _plans_chunks(policy, evidence.task):
        doubts["chunks"] = CHUNKS
    return doubts


def _findings(
    policy: AnyPolicy, evidence: Sequence[Evidence], method: str | None
) -> tuple[str, list[Findings]]:
    """FQE if the logs allow it, unless the policy plans chunks, which only rollouts can follow."""

    def acts(in_episodes: bool) -> list[Act]:
        return [_act(policy, x.task, x.features.width, in_episodes) for x in evidence]

    suits_fqe = all(can_fit(x) and not _plans_chunks(policy, x.task) for x in evidence)
    if method == "model" or (method is None and not suits_fqe):
        try:
            return "model", model_values(evidence, acts(in_episodes=True))
        except Unscorable as error:
            if method:
                raise
            warnings.warn(f"Falling back on FQE. {error}", CdsWarning, stacklevel=3)
    return "fqe", fitted_values(evidence, acts(in_episodes=False))


def estimate(
    policy: PathLike | Policy | AnyPolicy,
    tasks: Sequence[Task],
    *,
    pool: Source | None = None,
    discount: float | None = None,
    method: str | None = None,
) -> Estimate:
    """Each task's expected discounted return from its logged starts, without an environment.

    Args:
        policy: A workdir, a `Policy`, or a function from observations [n, size] and a task's name
            to actions [n, size]. A trained policy acts through its `controller`.
        tasks: As for `train`. A task with a reward function is estimated on all the logs that
            have its dynamics, and one without on its own.
        pool: Data that belongs to no task.
        discount: By default the run's, or for a function the default config's.
        method: "fqe" for fitted Q evaluation, or "model" for rollouts in a learned model. By
            default FQE, unless the logged states lie far apart, the discount is over 0.995 or
            the policy takes chunks of actions.

    Returns:
        `discount`, `mean`, and under `tasks` for each name: `value` with its 95% `interval`, the
        behaviour's `logged_value`, `reliable`, the `doubts` and their `reason` if not, the `starts`
        in words, the `method`, the values that the ensemble's `members` found, and the logs that
        were `left_out` for their dynamics.
    """
    if method not in (None, *METHODS):
        raise unknown("method", method, list(METHODS))
    policy = policy if callable(policy) else restore_policy(policy)
    config = policy.record.config if isinstance(policy, Policy) else settled(default_config())
    discount = float(config.discount if discount is None else discount)
    if not 0 <= discount < 1:
        raise CdsError(f"An estimate needs a discount from 0 to under 1, but it is {discount}.")
    check_names(tasks)
    if isinstance(policy, Policy):
        if policy.record.image_shape:
            raise CdsError(NO_IMAGES)
        for task in tasks:
            policy.task_index(task.name)

    table, features = _load(policy, tasks, pool)
    seen = ~np.isin(np.arange(table.sizes[0]), config.observation.ignore)
    regression, names = Regression(table, seen), [*(task.name for task in tasks), POOL]
    coarse = Coverage(table.observations * seen, table.actions).has_gaps
    same, verdicts = same_dynamics(regression, coarse), {}
    for logs in np.unique(same, axis=0):  # Tasks that borrow the same logs are fitted together.
        part, group = _only(table, logs), np.flatnonzero((same == logs).all(axis=1)).tolist()
        evidence = [Evidence(part, features, i, tasks[i], discount, seen) for i in group]
        used, findings = _findings(policy, evidence, method)
        facts = {"method": used, "left_out": [names[i] for i in np.flatnonzero(~logs)]}
        for own, found, logged in zip(evidence, findings, logged_values(evidence), strict=True):
            doubts = _doubts(policy, own, used, regression)
            verdicts[own.task.name] = judge(own, found, logged, doubts) | facts
    return gather_estimates({task.name: verdicts[task.name] for task in tasks}, discount)


def gather_estimates(verdicts: dict[str, Verdict], discount: float) -> Estimate:
    names = "value", "logged_value"
    mean = {name: float(np.mean([own[name] for own in verdicts.values()])) for name in names}
    return {"discount": discount, "tasks": verdicts, "mean": mean}


def format_estimate(found: Estimate) -> str:
    columns = "estimated return", "95% interval", "logged", "reliable"
    rows, notes = [[f"discount {found['discount']:g}", *columns]], []
    for name, own in found["tasks"].items():
        interval = "{:,.4g} to {:,.4g}".format(*own["interval"])
        figures = f"{own['value']:,.4g}", interval, f"{own['logged_value']:,.4g}"
        rows.append([name, *figures, "yes" if own["reliable"] else "no"])
        notes.append(f"{name} starts from {own['starts']}.")
        if own["left_out"]:
            others = listing(own["left_out"])
            notes.append(f"{name} leaves out logs that do not show its dynamics: {others}.")
        if not own["reliable"]:
            notes.append(f"Do not rely on the estimate for {name}, since {own['reason']}.")
    methods = sorted({METHODS[own["method"]] for own in found["tasks"].values()})
    notes.append(f"The values come from {' and '.join(methods)}.")
    mean = found["mean"]
    rows.append(["mean", f"{mean['value']:,.4g}", "", f"{mean['logged_value']:,.4g}", ""])
    return "\n".join([format_table(rows), *notes])
