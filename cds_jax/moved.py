"""Keeps the released import paths of modules that have moved."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_COLLECTORS = ("explorers", "image_episodes", "online", "online_qtopt", "qualities", "sac")

# Where the names of each are now, within cds_jax.
MOVED = {
    "checkpoints": ["storage.checkpoints"],
    "collection": ["domains.collection"],
    **{f"collection.{name}": [f"domains.collection.{name}"] for name in _COLLECTORS},
    "config_file": ["config.loading"],
    "files": ["installation", "storage.paths"],
    "launches": ["search.launches"],
    "learners.penalty": ["learners.cql"],
    "progress": ["terminal"],
    "simulation": ["domains.simulation"],
    "text": ["terminal"],
    "training.grid": ["search.grid", "search.executors"],
    "training.image_problem": ["data.images.indexing"],
    "trees": ["storage.trees"],
    "workdir": ["storage.workdir", "evaluation.record"],
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        package, _dot, inner = name.partition(".")
        if package != "cds_jax" or inner not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=inner == "collection")

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            names = vars(importlib.import_module(f"cds_jax.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})


def install() -> None:
    sys.meta_path.append(_Finder())
