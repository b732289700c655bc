"""Settings that the domains with state observations share."""

from collections.abc import Iterable
from typing import Any

from cds_jax.config import default_config, flatten

# For comparing rules: each gets as many own transitions, and is scored once.
EVEN = {"sharing.fill_batch": False, "eval.every": 0}


def untuned(fields: Iterable[str]) -> dict[str, Any]:
    """A preset that returns `fields` to `default_config()`, but keeps the data and evaluation."""
    defaults, kept = flatten(default_config()), ("domain", "data.", "eval.")
    return {x: defaults[x] for x in fields if x in defaults and not x.startswith(kept)}


def short(fields: Iterable[str]) -> dict[str, Any]:
    """`untuned`, with a run of a few minutes that has as many own transitions under every rule."""
    return {**untuned(fields), **EVEN, "steps": 20_000, "network.hidden": (128, 128)}


# Makes CQL affordable on a CPU.
QUICK_CQL = {
    "cql.actor_rate": 1e-3,
    "cql.critic_rate": 1e-3,
    "cql.initial_entropy_weight": 0.1,
    "cql.proposals": 2,
    "cql.gradient_samples": 1,
    "cql.chunk": 128,
}

PAPER = {
    "learner": "cql",
    "sharing.rule": "cds",
    "steps": 1_000_000,
    "discount": 0.99,
    "backup_steps": 1,
    "target_rate": 0.005,
    "final_rate_share": 1.0,
    "actor_decay": 0.0,
    "network.hidden": (256, 256, 256),
    "network.dtype": "float32",
    "network.separate": False,
    "network.critics": 2,
    "network.layer_norm": False,
    "network.value_scale": 1.0,
    "network.fourier_inputs": (),
    "observation.normalize": False,
    "observation.per_task": False,
    "observation.clip": False,
    "action.infer": False,
    "action.relative": False,
    "cql.actor_rate": 1e-4,
    "cql.critic_rate": 3e-4,
    "cql.penalty_weight": 1.0,
    "cql.proposals": 10,
    "cql.gradient_samples": 0,
    "cql.chunk": 24,
    "cql.initial_entropy_weight": 1.0,
    "cql.target_entropy": -1.0,
    "eval.every": 50_000,
}

PAPER_SAC = {
    "sac.hidden": (256, 256),
    "sac.rate": 3e-4,
    "sac.target_rate": 0.005,
    "sac.initial_entropy_weight": 1.0,
    "sac.environments": 1,
    "sac.updates": 1,
}

SMOKE = {
    "steps": 200,
    "final_rate_share": 1.0,
    "network.hidden": (32, 32),
    "cql.proposals": 2,
    "cql.backup_actions": 2,
    "cql.cloning_steps": 50,
    "brac.cloning_steps": 50,
    "acl.steps": 50,
    "acl.hidden": (32, 32),
    "acl.outputs": 32,
    "eval.every": 100,
    "eval.episodes": 2,
    "checkpoint.every": 100,
    "log.every": 50,
}

SMOKE_SAC = {
    "sac.hidden": (32, 32),
    "sac.stage_steps": 400,
    "sac.medium_stages": 1,
    "sac.expert_stages": 2,
    "sac.trial_steps": 50,
    "sac.random_steps": 200,
}
