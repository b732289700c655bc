"""Reads and changes a config by the dotted names of its fields."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ml_collections import ConfigDict

from cds_jax.config.settings import Bounds
from cds_jax.errors import CdsWarning, unknown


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
    for path, value in values.items():
        if not add and path not in flatten(config):
            raise unknown("config field", path, flatten(config))
        *sections, name = path.split(".")
        section = config
        with config.unlocked():
            for part in sections:
                if part not in section:
                    section[part] = ConfigDict()
                section = section[part]
            section[name] = value
    return config


def apply_presets(
    config: ConfigDict, presets: Mapping[str, Mapping[str, Any]], names: str
) -> ConfigDict:
    """Applies the comma-separated `names`, in the order in which `presets` lists them.

    It warns where one overrules another, unless that is `smoke`, whose job is to shrink the rest.
    """
    chosen = [name.strip() for name in names.split(",") if name.strip()]
    for name in chosen:
        if name not in presets:
            raise unknown("preset", name, presets)
    setters: dict[str, str] = {}
    for name in filter(chosen.__contains__, presets):
        overruled = [
            f"{field}={value!r} in place of {presets[earlier][field]!r} from {earlier!r}"
            for field, value in presets[name].items()
            if (earlier := setters.get(field)) and presets[earlier][field] != value
        ]
        if overruled and name != "smoke":
            message = f"The preset {name!r} overrules another: {'; '.join(overruled)}."
            warnings.warn(message, CdsWarning, stacklevel=2)
        update(config, presets[name])
        setters |= dict.fromkeys(presets[name], name)
    return config


def require(config: ConfigDict, fields: str, test: Callable[[Any], bool], wanted: str) -> None:
    """Refuses a value of the named fields, or an entry of one, that fails `test`."""
    values = flatten(config)
    for field in fields.split():
        Bounds(wanted, test).check(field, values[field])
