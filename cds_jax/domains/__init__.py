"""Domains: modules that define `get_tasks(config)`, and perhaps `get_pool` and `get_sizes`."""

import importlib
from pathlib import Path
from types import ModuleType

from ml_collections import ConfigDict

from cds_jax.config.loading import import_file
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError, choose

# Named, not imported, so that a run loads only the simulator that it needs.
DOMAINS = {
    "antmaze": "cds_jax.domains.antmaze",
    "locomotion": "cds_jax.domains.locomotion",
    "metaworld": "cds_jax.domains.metaworld",
    "ogbench": "cds_jax.domains.ogbench",
    "pickplace": "cds_jax.domains.pickplace",
}


def _import_domain(config: ConfigDict) -> ModuleType:
    if not config.domain:
        raise CdsError(
            "The config names no tasks. Define get_tasks(config) in the config file, or set "
            f"`domain` to one of: {', '.join(DOMAINS)}."
        )
    if config.domain.endswith(".py"):
        module = import_file(Path(config.domain).absolute())
    else:
        module = importlib.import_module(choose(DOMAINS, config.domain, "domain"))
    if not hasattr(module, "get_tasks"):
        raise CdsError(f"{config.domain} does not define get_tasks(config).")
    return module


def load_domain(config: ConfigDict) -> tuple[list[Task], Source | None]:
    """The tasks and the pool of `config.domain`. No data is read or made yet."""
    module = _import_domain(config)
    pool = module.get_pool(config) if hasattr(module, "get_pool") else None
    return list(module.get_tasks(config)), pool


def stated_sizes(config: ConfigDict) -> DataSizes | None:
    """What the domain's `get_sizes` says of its data, if it has that function."""
    module = _import_domain(config)
    if not hasattr(module, "get_sizes"):
        return None
    sizes = module.get_sizes(config)
    if not isinstance(sizes, DataSizes):
        raise CdsError(f"get_sizes(config) in {config.domain} must return a cds_jax.DataSizes.")
    return sizes
