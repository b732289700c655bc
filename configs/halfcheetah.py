"""halfcheetah: run forward, run backward and jump."""

from ml_collections import ConfigDict

from cds_jax.domains.locomotion.presets import locomotion_config

CHANGES = {
    "locomotion.alive_bonus": 0.0,
    "locomotion.speed_cap": 3.0,
    "sharing.temperature_min": 10.0,
    "sharing.temperature_max": 10.0,
}
PAPER = {"sharing.temperature_max": None}


def get_config(presets: str = "") -> ConfigDict:
    return locomotion_config("halfcheetah", CHANGES, PAPER, presets)
