"""Multi-task offline reinforcement learning with Conservative Data Sharing."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cds_jax.analysis.report import report as report
    from cds_jax.analysis.selection import select as select
    from cds_jax.analysis.weights import sharing_weights as sharing_weights
    from cds_jax.config import default_config as default_config
    from cds_jax.config.loading import load_config as load_config
    from cds_jax.data.change_cost import with_change_cost as with_change_cost
    from cds_jax.data.dataset import Dataset as Dataset
    from cds_jax.data.demonstrations import load_tasks as load_tasks
    from cds_jax.data.demonstrations import with_success as with_success
    from cds_jax.data.images.dataset import ImageDataset as ImageDataset
    from cds_jax.data.images.dataset import load_images as load_images
    from cds_jax.data.images.dataset import write_images as write_images
    from cds_jax.data.images.episode import ImageEpisode as ImageEpisode
    from cds_jax.data.readers import load_dataset as load_dataset
    from cds_jax.data.sizes import DataSizes as DataSizes
    from cds_jax.data.task import Task as Task
    from cds_jax.errors import CdsError as CdsError
    from cds_jax.errors import CdsWarning as CdsWarning
    from cds_jax.evaluation.estimate import estimate as estimate
    from cds_jax.evaluation.export import export as export
    from cds_jax.evaluation.policy import Policy as Policy
    from cds_jax.evaluation.policy import load_policy as load_policy
    from cds_jax.evaluation.summary import evaluate as evaluate
    from cds_jax.search.tune import tune as tune
    from cds_jax.sharing import cds_weights as cds_weights
    from cds_jax.training.train import train as train

__version__ = "0.1.0"

# Imported on first use, so that `import cds_jax` loads neither JAX nor a simulator.
_HOMES = {
    "CdsError": "errors",
    "CdsWarning": "errors",
    "DataSizes": "data.sizes",
    "Dataset": "data.dataset",
    "ImageDataset": "data.images.dataset",
    "ImageEpisode": "data.images.episode",
    "Policy": "evaluation.policy",
    "Task": "data.task",
    "cds_weights": "sharing",
    "default_config": "config",
    "estimate": "evaluation.estimate",
    "evaluate": "evaluation.summary",
    "export": "evaluation.export",
    "load_config": "config.loading",
    "load_dataset": "data.readers",
    "load_images": "data.images.dataset",
    "load_policy": "evaluation.policy",
    "load_tasks": "data.demonstrations",
    "report": "analysis.report",
    "select": "analysis.selection",
    "sharing_weights": "analysis.weights",
    "train": "training.train",
    "tune": "search.tune",
    "with_change_cost": "data.change_cost",
    "with_success": "data.demonstrations",
    "write_images": "data.images.dataset",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cds_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cds_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
