"""Configs as launchers take them: `FILE:preset,preset`, changed by `--config.FIELD=VALUE`."""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from ml_collections import ConfigDict

from cds_jax.config import flatten, update
from cds_jax.config.presets import tie_to_rule
from cds_jax.config.schema import all_settings
from cds_jax.config.settings import AUTO
from cds_jax.errors import CdsError, unknown
from cds_jax.installation import shipped

_TRUTH = {"true": True, "1": True, "false": False, "0": False}


def import_file(path: Path) -> ModuleType:
    """Runs a user's Python file. Like a script, it can import the files beside it."""
    spec = importlib.util.spec_from_file_location(f"_cds_config_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise CdsError(f"There is no Python file at {path}.")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def split_name(name: str) -> tuple[Path, str]:
    """The file and the presets in `configs/antmaze.py:large` or `antmaze:large`."""
    file, colon, presets = name.rpartition(":")
    if not colon or presets.endswith(".py"):
        file, presets = name, ""
    if file.endswith(".py"):
        return Path(file).expanduser().absolute(), presets
    packaged = {path.stem: path for path in sorted(shipped("configs").glob("[!_]*.py"))}
    if file not in packaged:
        raise unknown("config", file, [*packaged, "the path of a .py file"])
    return packaged[file], presets


def load_config(name: str, settings: Sequence[str] = ()) -> ConfigDict:
    """Reads a config file or a packaged config, such as `antmaze:large,smoke`.

    Args:
        name: The file and any presets. The file defines `get_config(presets)`, or
            `get_config()`, and `get_tasks(config)` too if it brings tasks of its own.
        settings: Flags of the form `--config.FIELD=VALUE`.
    """
    path, presets = split_name(name)
    module = import_file(path)
    if not hasattr(module, "get_config"):
        raise CdsError(f"{path} does not define get_config().")
    if presets and not module.get_config.__code__.co_argcount:
        raise CdsError(f"{path} has no presets, so {presets!r} means nothing.")
    config = module.get_config(presets) if presets else module.get_config()
    if not isinstance(config, ConfigDict):
        raise CdsError(f"get_config() in {path} must return a cds_jax.default_config().")
    if hasattr(module, "get_tasks"):
        config.domain = str(path)
    return apply_settings(tie_to_rule(config), settings)


def apply_settings(config: ConfigDict, settings: Sequence[str]) -> ConfigDict:
    """Applies flags of the form `--config.FIELD=VALUE`, reading each value as the field's type."""
    for setting in settings:
        field, equals, text = setting.split(".", 1)[1].partition("=")
        if not equals:
            text = str(not setting.startswith("--no"))
        update(config, {field: _parse(config, field, text)})
    return config


def parse_changes(config: ConfigDict, text: str) -> dict[str, Any]:
    """Reads `FIELD=VALUE FIELD=VALUE`, each value as its field's type."""
    settings = [word.removeprefix("config.").partition("=") for word in text.split()]
    return {field: _parse(config, field, value) for field, _, value in settings}


def _whole_number(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _parse(config: ConfigDict, field: str, text: str) -> Any:
    values = flatten(config)
    if field not in values:
        section = field.rpartition(".")[0] + "."
        raise unknown("config field", field, [f for f in values if f.startswith(section)] or values)
    parent, _, name = field.rpartition(".")
    kind = (config[parent] if parent else config).get_type(name)
    if text == AUTO and (own := all_settings().get(field)) and own.chosen:
        return own.initial
    if text == "None" or (text == "none" and kind is not str):
        return None
    try:
        if kind is bool:
            return _TRUTH[text.lower()]
        if kind in (tuple, list):
            entries = [x.strip(" '\"") for x in text.strip("()[] ").split(",") if x.strip()]
            textual = values[field] != AUTO and any(isinstance(x, str) for x in values[field] or ())
            return kind(entries if textual else map(_whole_number, entries))
        return _whole_number(text) if kind is int else kind(text)
    except (KeyError, TypeError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}
        raise CdsError(
            f"{field} takes {wanted.get(kind, 'a list such as 64,64')}, not {text!r}."
        ) from None
