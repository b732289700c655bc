"""Named sets of changes to a config, and settings that belong with the rule that they came with."""

import pkgutil
import warnings
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict, FieldReference

from cds_jax.config.fields import update
from cds_jax.config.settings import Setting
from cds_jax.errors import CdsWarning, unknown


def _rules() -> Any:
    """It imports this package, so it is named."""
    return pkgutil.resolve_name("cds_jax.sharing.rules")


class _Tied(FieldReference):
    """A value that gives way to its default if the rule is changed to one that does not read it."""

    def __init__(self, field: str, own: Setting, value: Any, rule: FieldReference) -> None:
        super().__init__(value, own.kind)
        self.field, self.default, self.rule = field, own.default, rule
        self.first_rule = rule.get()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of a `FieldReference` would get only the attributes that the base class has."""
        self.__dict__ = dict(state)

    def get(self) -> Any:
        rule = self.rule.get()
        holds = rule == self.first_rule or _rules().reads(rule, self.field)
        return super().get() if holds else self.default


def tie_to_rule(config: ConfigDict) -> ConfigDict:
    """Lets the config's rule be changed without undoing each of that rule's settings."""
    for field, own in _rules().changed_settings(config).items():
        section, name = field.split(".")
        rule = config.sharing.get_ref("rule")
        config[section][name] = _Tied(field, own, config[section][name], rule)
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
        update(tie_to_rule(config), presets[name])
        setters |= dict.fromkeys(presets[name], name)
    return tie_to_rule(config)
