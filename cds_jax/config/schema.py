"""Gathers the settings of all parts into the default config and its validation."""

import copy
import dataclasses
import functools
import importlib.metadata
import math
import pkgutil
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict, FieldReference

from cds_jax.config.fields import flatten, update
from cds_jax.config.settings import AUTO, SEED, OpenStr, Setting, declared, setting
from cds_jax.errors import CdsError, choose

PLUGINS = "cds_jax.plugins"  # The entry points of modules that register learners or rules.


@dataclasses.dataclass(frozen=True)
class Experiment:
    domain: str = setting("", "Where launchers get the tasks: a built-in name, or a Python file.")
    seed: int = setting(0, "The seed of the initial weights, the batches and the episodes.", SEED)
    seeds: tuple[int, ...] = setting((), "Trains these seeds instead, in one program.", SEED)
    learner: str = setting(
        OpenStr("iql"),
        "One of iql, bc, cql, brac, rebrac and qtopt, or a registered name.",
        chosen=True,
    )

    @staticmethod
    def check(config: ConfigDict) -> None:
        if len(set(config.seeds)) < len(config.seeds):
            raise CdsError(f"seeds names a seed twice: {config.seeds}.")


# Each section and the dataclass that declares it. Those import this package, so they are named.
PARTS = [
    ("", "config.schema:Experiment"),
    ("", "learners.base:Learner"),
    ("", "data.sampler:Sampling"),
    ("sharing", "sharing.rules:Sharing"),
    ("network", "learners.networks:Architecture"),
    ("observation", "data.scaling:ObservationSettings"),
    ("action", "data.inference:ActionSettings"),
    ("reward", "data.scaling:RewardSettings"),
    ("flow", "learners.flow:Flow"),
    ("encoder", "learners.encoders:EncoderSettings"),
    ("acl", "learners.acl:Acl"),
    ("data", "data.prepared:DataSettings"),
    ("stream", "data.images.stream:StreamSettings"),
    ("eval", "evaluation.rollouts:EvalSettings"),
    ("checkpoint", "storage.checkpoints:CheckpointSettings"),
    ("log", "storage.metrics:LogSettings"),
    ("devices", "training.processes:DeviceSettings"),
]
# A learner or a rule has a section under its own name.
TABLES = {"learner": "learners:LEARNERS", "sharing.rule": "sharing:RULES"}


def _resolve(name: str) -> Any:
    return pkgutil.resolve_name(f"cds_jax.{name}")


@functools.cache
def _plugins() -> Iterator[importlib.metadata.EntryPoint]:
    """An iterator, so that each is loaded once, even if it asks for a config as it loads."""
    return iter(importlib.metadata.entry_points(group=PLUGINS))


def _parts() -> list[tuple[str, Any]]:
    for plugin in _plugins():
        plugin.load()
    parts = [(section, _resolve(name)) for section, name in PARTS]
    for name, part in (entry for table in TABLES.values() for entry in _resolve(table).items()):
        if declared(part):
            if any(name in ([section] if section else declared(x)) for section, x in parts):
                raise CdsError(f"The config has a {name!r} already. Register another name.")
            parts.append((name, part))
    return parts


def all_settings() -> dict[str, Setting]:
    """By dotted name. What every learner inherits stands once, at the top of the config."""
    found: dict[str, Setting] = {}
    for section, part in _parts():
        for name, own in declared(part).items():
            if found.get(name) != own:
                found[f"{section}.{name}".lstrip(".")] = own
    return found


class _Chosen(FieldReference):
    """A field that takes "auto" as well as values of its type."""

    def set(self, value: Any, type_safe: bool = True) -> None:
        super().set(value, type_safe and not (isinstance(value, str) and value == AUTO))


def default_config() -> ConfigDict:
    """Settings that suit an ordinary problem, whatever its units. Unknown fields are refused."""
    config = ConfigDict()
    for field, own in all_settings().items():
        section, _, name = field.rpartition(".")
        if section and section not in config:
            config[section] = ConfigDict()
        reference = _Chosen if own.chosen else FieldReference
        (config[section] if section else config)[name] = reference(own.initial, own.kind)
    return config.lock()


def left_open(config: ConfigDict) -> list[str]:
    """The fields that a run will choose for itself."""
    values = flatten(config)
    return [name for name, own in all_settings().items() if own.is_open(values.get(name, ""))]


def settled(config: ConfigDict) -> ConfigDict:
    """A copy with the declared default in place of each "auto", for use without any data."""
    values, settings = flatten(config), all_settings()
    plain = {k: own.default for k, own in settings.items() if own.chosen and values.get(k) == AUTO}
    return update(copy.deepcopy(config), plain)


def validate(config: ConfigDict) -> None:
    """Refuses settings that cannot work, naming the field."""
    config = settled(config)
    values, settings = flatten(config), all_settings()
    registered = {name for table in TABLES.values() for name in _resolve(table)}
    for field, value in values.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise CdsError(f"{field} must be finite, but it is {value}.")
    for field, own in settings.items():
        if field in values:
            own.check(field, values[field])
        elif field.partition(".")[0] not in registered:  # Perhaps after the config was made.
            raise CdsError(f"The config has no {field}. Start from cds_jax.default_config().")
    for field, table in TABLES.items():
        choose(_resolve(table), values[field], field)
    for _, part in _parts():
        if hasattr(part, "check"):
            part.check(config)
