"""OGBench: five goals on one dataset, learned with the default settings."""

from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from cds_jax.config import apply_presets, default_config, update
from cds_jax.domains.presets import PAPER, SMOKE, short

DEFAULT = {
    "domain": "ogbench",
    "ogbench.dataset": "pointmaze-large-stitch",
    "ogbench.source": "auto",  # The official file if it can be had; or official, or generated.
    "ogbench.split": "undirected",
    # To generate. By default 400,000 in a maze and 300,000 at the table.
    "ogbench.transitions": placeholder(int),
    "ogbench.episode_steps": placeholder(int),  # Of generated episodes. By default the recipe's.
    "eval.every": 0,
    "eval.episodes": 50,
}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {  # The CDS paper's learner, with the sharing settings of its maze.
        **PAPER,
        "observation.ignore": (),
        "ogbench.source": "official",
        "sharing.own_weight_chance": 0.5,
        "sharing.temperature_min": 10.0,
        "reward.normalize": False,
    },
    "short": {**short(DEFAULT), "ogbench.source": "generated", "eval.episodes": 20},
    "cube": {"ogbench.dataset": "cube-single-play"},
    "million": {"ogbench.transitions": 1_000_000},
    "deep": {"network.hidden": (256, 256, 256), "steps": 200_000},
    "scarce": {"ogbench.transitions": 100_000},
    "directed": {"ogbench.split": "directed"},
    "smoke": {
        **SMOKE,
        "ogbench.source": "generated",
        "ogbench.transitions": 1_000,
        "ogbench.episode_steps": 101,
        "eval.max_steps": 50,
    },
}


def get_config(presets: str = "") -> ConfigDict:
    return apply_presets(update(default_config(), DEFAULT, add=True), PRESETS, presets)
