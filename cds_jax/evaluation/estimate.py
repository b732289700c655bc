"""How good a policy is, from logs alone, or why the logs cannot tell."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from ml_collections import ConfigDict
from scipy import special

from cds_jax.config import default_config, update
from cds_jax.data.alignment import align
from cds_jax.data.dataset import Dataset
from cds_jax.data.prepared import check_names, load_sources, owners_of
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Scaling, Statistics, fit_scaling
from cds_jax.data.tabulate import tabulate
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError
from cds_jax.evaluation.evidence import STARTS, Evidence, gather_evidence
from cds_jax.evaluation.fqe import SNAPSHOTS, Fqe, Members
from cds_jax.evaluation.policy import Policy, load_policy
from cds_jax.storage.paths import PathLike
from cds_jax.terminal import format_table

Controller = Callable[[np.ndarray, str], np.ndarray]
Estimate = dict[str, Any]

ENSEMBLE = 4
FEWEST_STEPS, MOST_STEPS, STEPS_PER_HORIZON = 4_000, 20_000, 100
ROWS_AT_ONCE = 16_384
MOST_OUTSIDE = 0.2  # Of the policy's discounted time.
# Shares of the range of values over the logged states.
MOST_DRIFT, MOST_DISAGREEMENT, MOST_GAIN = 0.1, 0.1, 2.0
# The interval allows for the noise of a fit, but not for these.
LEAVES_DATA, UNCHECKED_GAIN = "the policy leaves the data", "the logs cannot confirm the gain"
NO_IMAGES = "Estimates are for state observations only. Judge a policy for images in an `env`."


def _checked_actions(
    policy: Controller, task: str, width: int, observations: np.ndarray
) -> np.ndarray:
    parts = []
    for block in np.array_split(observations, -(-len(observations) // ROWS_AT_ONCE)):
        actions = np.asarray(policy(block.copy(), task))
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


def _load(policy: Controller, tasks: Sequence[Task], pool: Source | None) -> tuple[Table, Scaling]:
    """All the data in one table, with observations and rewards in the user's units."""
    datasets = load_sources(tasks, pool)
    states = [dataset for dataset in datasets if isinstance(dataset, Dataset)]
    if len(states) < len(datasets):
        raise CdsError(NO_IMAGES)
    settings = {"data.held_out": 0.0, "observation.normalize": False, "reward.normalize": False}
    if isinstance(policy, Policy):
        owners = ["the policy", *owners_of(tasks, states)]
        states = align(owners, [policy.record.columns, *states])[1:]
        settings["data.drop_glitches"] = policy.record.config.data.drop_glitches
    config = update(default_config(), settings)
    table = cast(Table, tabulate(tasks, states, config).training)
    scaling = fit_scaling(Statistics.of(table), config)
    scaling.scale_in_place(table)
    return table, scaling


def _resampled_rows(episodes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A Bayesian bootstrap of episodes, so that the ensemble's variance includes the data's."""
    if len(np.unique(episodes)) < 10:
        episodes = np.arange(len(episodes))
    weights = random.exponential(size=episodes.max() + 1)[episodes]
    levels = (np.arange(len(weights)) + 0.5) / len(weights) * weights.sum()
    return np.searchsorted(np.cumsum(weights), levels)


def _fit(evidence: Sequence[Evidence], discount: float) -> np.ndarray:
    """The probes' values, [tasks, snapshots, the ensemble and then the behaviour, probes, 2]."""
    random, problems, rows = np.random.default_rng(0), [], []
    for index, own in enumerate(evidence):
        problems += [2 * index] * ENSEMBLE + [2 * index + 1]
        rows += [_resampled_rows(own.policy.episodes, random) for _ in range(ENSEMBLE)]
        rows.append(np.arange(len(own.behaviour.episodes)))
    lines = [(x.transitions, x.probes) for own in evidence for x in (own.policy, own.behaviour)]
    data, probes = jax.tree.map(lambda *parts: np.stack(parts), *lines)
    steps = int(np.clip(round(STEPS_PER_HORIZON / (1 - discount)), FEWEST_STEPS, MOST_STEPS))
    fqe = Fqe(len(problems), probes[0].shape[-1], probes[1].shape[-1], discount, steps)
    members = Members(np.array(problems, np.int32), np.array(rows, np.int32))  # type: ignore[arg-type]
    values = np.asarray(_fitted(fqe, data, members, probes, jax.random.PRNGKey(0)), float)
    return np.stack(np.split(values, len(evidence), axis=1))


_fitted = jax.jit(Fqe.fit, static_argnums=0)


def _verdict(evidence: Evidence, fitted: np.ndarray, discount: float) -> Estimate:
    values = (evidence.centre + evidence.size * fitted[..., 0]) / (1 - discount)
    at_starts = values[:, :ENSEMBLE, :STARTS]
    history, members = at_starts.mean(axis=(1, 2)), at_starts[-1].mean(axis=1)
    value, disagreement = history[-1], members.std(ddof=1)
    drift = abs(value - history[SNAPSHOTS * 7 // 10 - 1])
    start_error = at_starts[-1].mean(axis=0).std() / np.sqrt(evidence.distinct_starts)
    margin = (
        np.hypot(special.stdtrit(ENSEMBLE - 1, 0.975) * disagreement, 1.96 * start_error) + drift
    )
    # Where all states are worth much the same, returns still differ by what the rewards do.
    extent = np.ptp(np.quantile(values[-1, :ENSEMBLE].mean(axis=0), [0.02, 0.98]))
    extent = max(extent, evidence.size / np.sqrt(1 - discount**2))

    later = fitted[-1, :ENSEMBLE, :STARTS, 1].mean(axis=0).clip(0, 1)
    # What is fitted for a first action outside the data is itself a guess.
    outside = np.where(evidence.starts_outside, 1, later).mean()
    logged = np.mean(
        evidence.logged_returns + evidence.logged_reach * values[-1, ENSEMBLE, :STARTS]
    )
    doubts = {
        f"{LEAVES_DATA}: about {outside:.0%} of its states and actions are unlike any "
        "that were logged": outside > MOST_OUTSIDE,
        f"{UNCHECKED_GAIN}: the fit has the policy far ahead of the logged behaviour from every "
        "state, and would miss it getting stuck between the logged states": (
            evidence.has_gaps and value - logged > MOST_GAIN * extent
        ),
        f"the fit has not settled: the value moved by {drift:.3g} near its end": (
            drift > MOST_DRIFT * extent
        ),
        f"the ensemble disagrees: its values run from {members.min():.3g} to {members.max():.3g}": (
            disagreement > MOST_DISAGREEMENT * extent
        ),
    }
    reasons = [reason for reason, holds in doubts.items() if holds]
    return {
        "value": float(value),
        "interval": [float(value - margin), float(value + margin)],
        "logged_value": float(logged),
        "reliable": not reasons,
        "reason": "; ".join(reasons) or None,
        "starts": evidence.starts,
    }


def estimate(
    policy: PathLike | Policy | Controller,
    tasks: Sequence[Task],
    *,
    pool: Source | None = None,
    discount: float | None = None,
) -> Estimate:
    """Each task's expected discounted return from its logged starts, by fitted Q evaluation.

    Args:
        policy: A workdir, a `Policy`, or a function from observations [n, size] and a task's name
            to actions [n, size].
        tasks: As for `train`. A task with a reward function is estimated on all the data, and one
            without on its own.
        pool: Data that belongs to no task.
        discount: By default the run's, or for a function the default config's.

    Returns:
        `discount`, `mean`, and under `tasks` for each name: `value` with its 95% `interval`, the
        behaviour's `logged_value`, `reliable`, the `reason` if not, and the `starts` in words.
    """
    policy = policy if callable(policy) else load_policy(policy)
    config: ConfigDict = policy.record.config if isinstance(policy, Policy) else default_config()
    discount = float(config.discount if discount is None else discount)
    if not 0 <= discount < 1:
        raise CdsError(f"An estimate needs a discount from 0 to under 1, but it is {discount}.")
    check_names(tasks)
    if isinstance(policy, Policy):
        if policy.record.image_shape:
            raise CdsError(NO_IMAGES)
        for task in tasks:
            policy.task_index(task.name)

    table, scaling = _load(policy, tasks, pool)
    seen = ~np.isin(np.arange(table.sizes[0]), config.observation.ignore)
    evidence = []
    for index, task in enumerate(tasks):
        act = functools.partial(_checked_actions, policy, task.name, table.sizes[1])
        evidence.append(gather_evidence(table, scaling, index, task, act, discount, seen))
    found = zip(tasks, evidence, _fit(evidence, discount), strict=True)
    verdicts = {task.name: _verdict(own, fitted, discount) for task, own, fitted in found}
    return gather_estimates(verdicts, discount)


def may_be_biased(verdict: Estimate) -> bool:
    """Whether a task's estimate is in doubt for more than its noise."""
    return any(cause in (verdict["reason"] or "") for cause in (LEAVES_DATA, UNCHECKED_GAIN))


def gather_estimates(verdicts: dict[str, Estimate], discount: float) -> Estimate:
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
        if not own["reliable"]:
            notes.append(f"Do not rely on the estimate for {name}, since {own['reason']}.")
    mean = found["mean"]
    rows.append(["mean", f"{mean['value']:,.4g}", "", f"{mean['logged_value']:,.4g}", ""])
    return "\n".join([format_table(rows), *notes])
