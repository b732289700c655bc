"""The settings that the three locomotion configs have in common."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from cds_jax.config import apply_presets, default_config, update
from cds_jax.config.settings import retuned
from cds_jax.domains.collection.qualities import SAC_FIELDS
from cds_jax.domains.locomotion.bodies import BODIES, TASKS
from cds_jax.domains.presets import PAPER, PAPER_SAC, QUICK_CQL, SMOKE, SMOKE_SAC, short, untuned


def _mix(*qualities: str) -> dict[str, Any]:
    return {f"locomotion.{task}.quality": q for task, q in zip(TASKS, qualities, strict=True)}


def _rows(*rows: int) -> dict[str, Any]:
    return {f"locomotion.{task}.rows": count for task, count in zip(TASKS, rows, strict=True)}


DEFAULT = {
    "domain": "locomotion",
    "locomotion.episode_steps": 1_000,
    "locomotion.alive_bonus": 1.0,
    **_mix("medium-replay", "medium", "expert"),
    **_rows(27_646, 31_298, 5_000),  # Of medium or expert data. A replay is taken whole.
    **SAC_FIELDS,
    "sac.environments": 8,
    "learner": "brac",
    "sharing.rule": "cds",
    "steps": 25_000,
    "final_rate_share": 0.0,
    "actor_decay": 0.3,
    "network.hidden": (128, 128),
    "network.separate": True,
    "reward.normalize": False,
    "brac.actor_rate": 1e-3,
    "brac.critic_rate": 1e-3,
    "brac.behaviour_rate": 1e-3,
    "brac.alpha": 1.5,
    "brac.divergence_samples": 2,
    "iql.expectile": 0.7,
    "iql.inverse_temperature": 0.5,
    "iql.max_weight": 2.0,  # Five expert episodes give advantages that are mostly noise.
    **QUICK_CQL,
    "cql.penalty_weight": 5.0,
    "eval.every": 6_250,
}

CQL = {
    "learner": "cql",
    "steps": 40_000,
    "network.critics": retuned(1),
    "cql.penalty_weight": retuned(2.5),
    "cql.target_entropy": retuned(-0.5),
    "eval.every": 10_000,
}

# Undoes what a body sets for its own default learner.
PLAIN = {"observation.per_task": False, "sharing.percentile": 50.0, "network.critics": 2}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        **PAPER,
        **PAPER_SAC,
        "locomotion.alive_bonus": 0.0,
        "sharing.own_weight_chance": 0.5,
        "sac.stage_steps": 22_000,
        "sac.medium_stages": 5,
        "sac.expert_stages": 25,
    },
    # The three scenarios of the paper's first table.
    "replay": _mix("medium-replay", "medium-replay", "medium-replay"),
    "medium": {**_mix("medium", "medium", "medium"), "locomotion.jump.rows": 100_000},
    "mixed": _mix("medium-replay", "medium", "expert"),
    "cql": CQL,
    "brac": {"learner": "brac", "steps": 25_000, "eval.every": 6_250, **PLAIN},
    "iql": {"learner": "iql", "steps": 50_000, "eval.every": 12_500, **PLAIN},
    "smoke": {**SMOKE, **SMOKE_SAC, **_rows(300, 300, 100), "locomotion.episode_steps": 50},
}


def locomotion_config(
    body: str, changes: Mapping[str, Any], paper: Mapping[str, Any], presets: str
) -> ConfigDict:
    """`changes` are one body's own defaults, and `paper` its own part of that preset."""
    fields = {
        **DEFAULT,
        "locomotion.body": body,
        "locomotion.speed_cap": placeholder(float),
        **{f"locomotion.{task}.path": placeholder(str) for task in TASKS},  # A D4RL file.
        "observation.ignore": (BODIES[body].size, BODIES[body].size + 1),
    }
    config = update(update(default_config(), fields, add=True), changes)
    offered = {
        "untuned": untuned([*DEFAULT, *changes]),
        "short": short([*DEFAULT, *changes]),
        **PRESETS,
        "paper": {**PRESETS["paper"], **paper},
    }
    return apply_presets(config, offered, presets)
