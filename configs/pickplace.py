"""Pick and place from pixels: lift one of seven objects, or place on one of three fixtures."""

from typing import Any

from ml_collections import ConfigDict

from cds_jax.config import apply_presets, default_config, update
from cds_jax.domains.presets import EVEN

DEFAULT = {
    "domain": "pickplace",
    "pickplace.image_size": 48,
    "pickplace.camera": "wrist",  # Or shoulder, which stands still.
    "pickplace.objects": 3,  # In the bin at once.
    "pickplace.episode_steps": 25,
    "pickplace.episodes": 1_000,  # To collect for each task.
    "pickplace.shard_episodes": 250,
    "pickplace.codec": "zstd",  # Or jpeg.
    "pickplace.collector": "scripted",  # Or qtopt, which learns each task online.
    "pickplace.noise": 1.0,  # Scales the scripted controller's mistakes.
    "pickplace.online.lift_goal": 0.4,  # The success at which QT-Opt stops learning.
    "pickplace.online.place_goal": 0.8,
    "pickplace.online.updates": 2_000,  # After each shard.
    "pickplace.online.batch_size": 64,
    "pickplace.online.exploration": 0.2,  # The share of episodes that the script plays.
    "pickplace.online.script_noise": 1.5,
    "learner": "qtopt",
    "sharing.rule": "cds",
    "steps": 5_000,
    "batch_size": 16,
    "discount": 0.9,
    "final_rate_share": 0.0,
    "network.hidden": (96, 64),
    "qtopt.channels": 16,
    "qtopt.binary_actions": (4, 5),
    "eval.every": 2_500,
    "eval.episodes": 50,
    "log.every": 250,
}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "pickplace.image_size": 472,
        "pickplace.camera": "shoulder",
        "pickplace.episodes": 10_000,
        "pickplace.shard_episodes": 125,
        "pickplace.collector": "qtopt",
        "steps": 1_000_000,
        "batch_size": 128,
        "backup_steps": 1,
        "target_rate": 1e-4,
        "final_rate_share": 1.0,
        "network.hidden": (64, 64),
        "network.dtype": "bfloat16",
        "qtopt.network": "mt-opt",
        "qtopt.channels": 64,
        "qtopt.rate": 1e-4,
        "qtopt.lag": 6_000,
        "qtopt.crop_margin": 20,
        "qtopt.samples": 64,
        "qtopt.elites": 6,
        "qtopt.acting_samples": 64,
        "qtopt.acting_rounds": 2,
        "qtopt.unseen_rounds": 1,
        "qtopt.unseen_draws": 1,
        "qtopt.unseen_temperature": 1.0,
        "stream.threads": 16,
        "stream.prefetch": 16,
        "eval.every": 50_000,
        "checkpoint.every": 2_000,
    },
    "even": EVEN,
    "scarce": {"pickplace.episodes": 50},
    "smoke": {
        "pickplace.image_size": 24,
        "pickplace.episodes": 8,
        "pickplace.shard_episodes": 4,
        "pickplace.online.updates": 5,
        "pickplace.online.batch_size": 4,
        "steps": 40,
        "batch_size": 4,
        "final_rate_share": 1.0,
        "network.hidden": (16, 16),
        "qtopt.channels": 8,
        "qtopt.crop_margin": 1,
        "qtopt.samples": 8,
        "qtopt.elites": 2,
        "qtopt.acting_samples": 8,
        "qtopt.acting_rounds": 2,
        "stream.threads": 1,
        "eval.every": 20,
        "eval.episodes": 2,
        "checkpoint.every": 20,
        "log.every": 10,
    },
}


def get_config(presets: str = "") -> ConfigDict:
    return apply_presets(update(default_config(), DEFAULT, add=True), PRESETS, presets)
