"""The settings among which `tune` chooses."""

from collections.abc import Mapping, Sequence
from typing import Any

from ml_collections import ConfigDict

from cds_jax.config import flatten, settled
from cds_jax.config.schema import left_open
from cds_jax.data.task import Task, resolve
from cds_jax.errors import CdsError
from cds_jax.learners import LEARNERS
from cds_jax.sharing.rules import BASELINES, DEFAULT_RULE, rule_of
from cds_jax.training.automatic import choose_learner

Changes = Mapping[str, Any]
DEFAULT = "default"

# The field that holds each learner near the data, and a factor that holds it nearer.
CLOSENESS = {
    "awr": ("iql.inverse_temperature", 1 / 4),
    "ddpg_bc": ("iql.alpha", 4),
    "cql": ("cql.penalty_weight", 4),
    "brac": ("brac.alpha", 4),
    "rebrac": ("rebrac.actor_penalty", 4),
    "qtopt": ("qtopt.penalty_weight", 4),
}
# In place of those factors, where a run would choose the temperature itself.
AWR_CLOSENESS = [
    {"iql.inverse_temperature": 0.5, "iql.ascent": 0.5},
    {"iql.inverse_temperature": 6.0, "iql.ascent": 1.0},
]
CLONE: Changes = {"learner": "bc", "sharing.rule": "none"}
FIXED_FIELDS = ("seed", "seeds", "steps", "domain")


def has_rewards(tasks: Sequence[Task], config: ConfigDict) -> bool:
    """Whether any task has. The data is read only if cloning is in question."""
    may_clone = config.learner == "bc" or "learner" in left_open(config)
    if not may_clone or any(task.reward for task in tasks):
        return True
    return any(getattr(resolve(task.data), "rewards", True) is not None for task in tasks)


def usual_candidates(config: ConfigDict, can_share: bool, rewarded: bool = True) -> list[Changes]:
    """The other sharing rules, and a learner that stays nearer the data or strays further.

    A clone is tried without its sampling, and without its chunks.
    """
    config, _ = choose_learner(config, rewarded)
    rules = [
        x for x in (*[DEFAULT_RULE] * rewarded, *BASELINES) if can_share and x != rule_of(config)
    ]
    candidates: list[Changes] = [{"sharing.rule": rule} for rule in rules[-2:]]
    learner = config.learner
    if learner == "iql":
        learner = "ddpg_bc" if config.iql.extraction == "ddpg_bc" else "awr"
    if learner == "awr" and "iql.inverse_temperature" in left_open(config):
        candidates += [{"iql.normalize_advantages": True, **x} for x in AWR_CLOSENESS]
    elif learner == "bc":
        candidates += [{"flow.temperature": 0.0}, {"flow.chunk": 1}]
    elif learner in CLOSENESS:
        field, factor = CLOSENESS[learner]
        candidates += [{field: flatten(settled(config))[field] * x} for x in (factor, 1 / factor)]
    return candidates


def cloning(tasks: Sequence[Task], config: ConfigDict) -> list[Changes]:
    """The candidate that every tuning has, unless the config is a clone or has images."""
    learner = choose_learner(config, has_rewards(tasks, config))[0].learner
    return [] if learner == "bc" or LEARNERS[learner].takes_images else [CLONE]


def named(candidates: Sequence[Changes], config: ConfigDict) -> dict[str, Changes]:
    """The config as it is, and then each candidate that changes it, under what it changes."""
    if isinstance(candidates, Mapping) or not all(isinstance(x, Mapping) for x in candidates):
        raise CdsError('candidates must be a list of dicts, such as [{"sharing.rule": "all"}].')
    chosen, found = left_open(config), {DEFAULT: dict[str, Any]()}
    values = {field: value for field, value in flatten(config).items() if field not in chosen}
    for candidate in map(flatten, candidates):
        changes = {k: v for k, v in candidate.items() if k not in values or values[k] != v}
        if fixed := [k for k in changes if k in FIXED_FIELDS or k.startswith("eval.")]:
            raise CdsError(f"All candidates need the same {fixed[0]}. Set it in the config.")
        if changes:
            found[",".join(f"{field}={value}" for field, value in changes.items())] = changes
    return dict(found)
