"""What opens the run records and summaries of earlier releases.

Version 2 allows a scaling for each task, and limits on actions. Version 3 adds the run's id, and
where its data came from, with the episodes that were held out.
"""

import hashlib
import json
import warnings
from typing import Any

import numpy as np

from cds_jax.errors import CdsWarning

RECORD_VERSION = 3

# What runs did before these settings existed.
FORMER_BEHAVIOUR = {
    "network": {"value_scale": 1.0, "heads": False},
    "iql": {"normalize_advantages": False, "ascent": 0.0, "observation_noise": 0.0},
}
# Settings that are constants now, with the value that every run has.
RETIRED_SETTINGS = {
    "acl.window": 8,
    "cql.backup_entropy": False,
    "rebrac.noise": 0.2,
    "rebrac.noise_clip": 0.5,
    "rebrac.actor_delay": 2,
    "sharing.temperature_decay": 0.995,
}
FORMER_DOMAINS: dict[str, dict] = {"antmaze": {"flood": 0}, "metaworld": {"varied": False}}


def _to_version_2(content: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {
        "image_shape": [],
        "commit": "",
        "observation_shape": None,
        "observation_names": [],
        "action_names": [],
        "chosen": {},
        "started_from": None,
    }
    config = content["config"]
    sections = {name: own | config.get(name, {}) for name, own in FORMER_BEHAVIOUR.items()}
    sections |= {name: own | config[name] for name, own in FORMER_DOMAINS.items() if name in config}
    return added | content | {"config": config | sections}


def _to_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """The id follows from the content, so it is the same each time that the record is read."""
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    return content | {"id": digest.hexdigest()[:32], "data": {}, "headers": {}}


def _drop_retired_settings(config: dict[str, Any]) -> None:
    for field, value in RETIRED_SETTINGS.items():
        section, name = field.split(".")
        if (stored := config.get(section, {}).pop(name, value)) != value:
            warnings.warn(
                f"This run was trained with {field}={stored}, which is no longer a setting. "
                f"Any further training takes {value}.",
                CdsWarning,
                stacklevel=2,
            )


def _with_cameras(content: dict[str, Any]) -> dict[str, Any]:
    """The state beside an image had its key without saying so."""
    size = np.shape(content["scaling"]["observation_mean"])[-1]
    keyed = {"observation_layout": [["state", [size]]]} if content["image_shape"] and size else {}
    return content | keyed | {"encoder": None}


def upgrade_record(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a `config.json` as the current version has it."""
    if content["format_version"] < 3:
        content = _to_version_3(_to_version_2(content))
    _drop_retired_settings(content["config"])
    content["config"]["iql"].setdefault("cautious", False)
    content["config"]["observation"].setdefault("zoom", False)
    return content if "encoder" in content else _with_cameras(content)


def upgrade_estimate(stored: dict[str, Any]) -> dict[str, Any]:
    """One task's estimate from a `summary.json`. One without a verdict was not calibrated."""
    if "verdict" in stored:
        return stored
    verdict = {"verdict": "not shown", "gain": stored["value"] - stored["logged_value"]}
    verdict |= {"gain_interval": None, "trials": 0, "trials_needed": None, "history": 0}
    doubt = {"reliable": False, "doubts": ["unproven"], "reason": "its interval is unproven"}
    return {"method": "fqe", "left_out": []} | stored | verdict | doubt


def drawn_split(episodes: int, rows: int, share: float, seed: int) -> tuple[tuple[int, ...], int]:
    """What a run before version 3 held out: episodes drawn by number, or else so many last rows."""
    order = np.random.default_rng(seed).permutation(episodes)
    drawn = np.flatnonzero(order < int(share * episodes))
    return tuple(drawn.tolist()), 0 if len(drawn) else int(share * rows)
