"""AntMaze: reach each of 3 goals in the medium maze, or of 7 in the large one."""

from typing import Any

from ml_collections import ConfigDict

from cds_jax.config import apply_presets, default_config, update
from cds_jax.domains.presets import PAPER, QUICK_CQL, SMOKE, short, untuned

DEFAULT = {
    "domain": "antmaze",
    "antmaze.maze": "medium",
    "antmaze.split": "undirected",
    "antmaze.episode_steps": 1_000,
    "antmaze.transitions": 500_000,  # To generate.
    "antmaze.noise": 0.2,  # On the walker's actions.
    "antmaze.flood": 0,  # Transitions of flailing ants, to generate as a pool.
    "steps": 100_000,
    "discount": 0.999,
    "backup_steps": 8,
    "final_rate_share": 0.0,
    "sharing.rule": "cds",
    "sharing.own_weight_chance": 0.5,
    "sharing.temperature_min": 1.0,
    "network.hidden": (128, 128),
    "network.heads": False,
    "network.value_scale": 1.0,
    "network.critics": 1,  # With trusted outcomes, only the sharing rule reads it.
    "network.fourier_inputs": (0, 1),
    "network.fourier_octaves": 3,
    "reward.normalize": False,
    "reward.scale": 0.05,
    "reward.shift": -0.05,
    "iql.inverse_temperature": 10.0,
    **QUICK_CQL,
    "cql.penalty_weight": 0.2,
    "cql.cloning_steps": 5_000,
    "eval.every": 50_000,
    "eval.episodes": 50,
}

PRESETS: dict[str, dict[str, Any]] = {
    "untuned": untuned(DEFAULT),
    "short": short(DEFAULT),
    "paper": {
        **PAPER,
        "observation.ignore": (),
        "data.source": "d4rl",
        "sharing.temperature_min": 10.0,
        "reward.scale": 4.0,
        "reward.shift": -2.0,
        "cql.penalty_weight": 1.0,
        "cql.lagrange_target": 5.0,
        "cql.backup_actions": 10,
        "cql.cloning_steps": 40_000,
    },
    "large": {"antmaze.maze": "large", "antmaze.transitions": 1_000_000},
    "directed": {"antmaze.split": "directed"},
    "flooded": {"antmaze.flood": 500_000, "antmaze.transitions": 150_000},
    "cql": {"learner": "cql", "network.critics": 2},
    "cql_long": {
        "learner": "cql",
        "steps": 200_000,
        "discount": 0.997,
        "backup_steps": 2,
        "network.hidden": (128, 128, 128),
        "network.value_scale": 50.0,
        "reward.scale": 2.0,
        "reward.shift": -2.0,
        "cql.penalty_weight": 5.0,
        "cql.backup_actions": 4,
        "cql.cap_truncated": True,  # Logged episodes are cut off where the ant flips.
        "cql.cloning_steps": 2_000,
        "cql.initial_entropy_weight": 1.0,
        "cql.target_entropy": -0.5,
    },
    "smoke": {**SMOKE, "antmaze.transitions": 4_000, "antmaze.episode_steps": 50},
}


def get_config(presets: str = "") -> ConfigDict:
    return apply_presets(update(default_config(), DEFAULT, add=True), PRESETS, presets)
