"""walker2d: run forward, run backward and jump."""

from ml_collections import ConfigDict

from cds_jax.domains.locomotion.presets import CQL, locomotion_config

CHANGES = {
    **CQL,
    "observation.per_task": True,  # The expert's jumps span a small part of the others' states.
    "sharing.percentile": 90.0,  # At 50, backward borrows all of jump's steps on the spot.
    "sharing.temperature_min": 5.0,
    "sharing.temperature_max": 5.0,
}
PAPER = {"sharing.percentile": 50.0, "sharing.temperature_max": None}


def get_config(presets: str = "") -> ConfigDict:
    return locomotion_config("walker2d", CHANGES, PAPER, presets)
