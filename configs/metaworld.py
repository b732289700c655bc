"""Meta-World: open and close a door and a drawer, from sparse rewards."""

from typing import Any

from ml_collections import ConfigDict

from cds_jax.config import apply_presets, default_config, update
from cds_jax.domains.collection.qualities import SAC_FIELDS
from cds_jax.domains.presets import (
    EVEN,
    PAPER,
    PAPER_SAC,
    QUICK_CQL,
    SMOKE,
    SMOKE_SAC,
    short,
    untuned,
)

DEFAULT = {
    "domain": "metaworld",
    "metaworld.collector": "scripted",  # Or sac, on the package's dense rewards.
    "metaworld.episode_steps": 200,
    "metaworld.varied": False,  # Wider starts, and replays that stray into the other tasks.
    "metaworld.door_open.quality": "medium-replay",
    "metaworld.door_open.rows": 152_000,
    "metaworld.door_close.quality": "expert",
    "metaworld.door_close.rows": 2_000,
    "metaworld.drawer_open.quality": "expert",
    "metaworld.drawer_open.rows": 2_000,
    "metaworld.drawer_close.quality": "medium-replay",
    "metaworld.drawer_close.rows": 152_000,
    **SAC_FIELDS,
    "sac.stage_steps": 19_000,  # Eight of these make SAC's replay of 152,000 rows.
    "sac.medium_stages": 8,
    "sac.expert_stages": 26,
    "learner": "cql",
    "steps": 12_000,  # In longer runs the values of the two small tasks drift.
    "discount": 0.98,
    "backup_steps": 5,
    "target_rate": 0.01,
    "final_rate_share": 0.0,
    "actor_decay": 0.3,
    "sharing.rule": "cds",
    "sharing.percentile": 90.0,
    "sharing.temperature_min": 1.0,
    "sharing.temperature_max": 2.0,  # Softer weights let useless rows swamp the two small tasks.
    "network.hidden": (128, 128),
    "network.value_scale": 1.0,
    "network.separate": True,
    "observation.ignore": (4, 5, 6),  # The hand's last move, which a policy learns to repeat.
    "reward.normalize": False,
    **QUICK_CQL,
    "eval.every": 6_000,
    "eval.episodes": 50,
}

PRESETS: dict[str, dict[str, Any]] = {
    "untuned": untuned(DEFAULT),
    "short": short(DEFAULT),
    "even": EVEN,
    "varied": {"metaworld.varied": True},
    "paper": {
        **PAPER,
        **PAPER_SAC,
        "sharing.temperature_max": 50.0,
        "observation.ignore": (),
        "metaworld.collector": "sac",
    },
    "brac": {"learner": "brac", "brac.actor_rate": 1e-3, "brac.critic_rate": 1e-3},
    "acl": {"acl.enabled": True, "sharing.rule": "none"},
    "smoke": {
        **SMOKE,
        **SMOKE_SAC,
        "metaworld.door_open.rows": 2_000,
        "metaworld.door_close.rows": 400,
        "metaworld.drawer_open.rows": 400,
        "metaworld.drawer_close.rows": 2_000,
    },
}


def get_config(presets: str = "") -> ConfigDict:
    return apply_presets(update(default_config(), DEFAULT, add=True), PRESETS, presets)
