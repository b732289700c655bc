"""ant: run forward, run backward and jump."""

from ml_collections import ConfigDict

from cds_jax.domains.locomotion.presets import locomotion_config

CHANGES = {
    "locomotion.jump.rows": 20_000,
    "sharing.temperature_min": 10.0,
    "sharing.temperature_max": 10.0,
}
PAPER = {"cql.penalty_weight": 5.0, "sharing.temperature_max": 25.0}


def get_config(presets: str = "") -> ConfigDict:
    return locomotion_config("ant", CHANGES, PAPER, presets)
