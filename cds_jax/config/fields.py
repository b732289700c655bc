"""Reads and changes a config by the dotted names of its fields."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from cds_jax.config.settings import Bounds
from cds_jax.errors import unknown


def flatten(section: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted names, with lists as tuples."""
    flat = {}
    for name, value in section.items():
        if isinstance(value, ConfigDict | Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = tuple(value) if isinstance(value, list) else value
    return flat


def update(config: ConfigDict, values: Mapping[str, Any], add: bool = False) -> ConfigDict:
    """Sets fields by their dotted names. Only with `add` may they be new."""
    known = flatten(config)
    for path in values:
        if not add and path not in known:
            raise unknown("config field", path, known)
    with config.unlocked():
        for path, value in values.items():
            *sections, name = path.split(".")
            section = config
            for part in sections:
                if part not in section:
                    section[part] = ConfigDict()
                section = section[part]
            section[name] = value
    return config


def require(config: ConfigDict, bounds: Bounds, *fields: str) -> None:
    """Refuses a value of the named fields, or an entry of one, that is out of `bounds`."""
    for field in fields:
        bounds.check(field, config[field])
