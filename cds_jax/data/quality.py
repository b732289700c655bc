"""How good a task's own data is at that task."""

import numpy as np

from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.relabel import relabel
from cds_jax.data.task import AnyDataset, Task, resolve


def own_scores(task: Task, dataset: AnyDataset) -> dict[str, float | None]:
    """The mean return of an episode and, if rewards are 0 or 1, the share of episodes with a 1."""
    if isinstance(dataset, ImageDataset):
        return dict.fromkeys(("return", "success"), float(dataset.successes(task.name).mean()))
    rewards = np.asarray(relabel([task], [dataset]).rewards[:, 0])
    returns = np.bincount(dataset.episode_ids, rewards)
    sparse = np.isin(rewards, (0, 1)).all()
    return {
        "return": float(returns.mean()),
        "success": float(np.mean(returns > 0)) if sparse else None,
    }


def describe_task(task: Task) -> str:
    dataset = resolve(task.data)
    scores = own_scores(task, dataset)
    success = "" if scores["success"] is None else f", success {scores['success']:.1%}"
    return (
        f"{task.name}: {len(dataset):,} transitions in {dataset.num_episodes:,} episodes, "
        f"mean return {scores['return']:,.5g}{success}\n  from {dataset.source}"
    )
