"""What a folder of image episodes holds."""

from collections.abc import Mapping
from typing import Any

from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.shards import describe_sizes


def describe_images(dataset: ImageDataset) -> dict[str, Any]:
    """Reads every frame, so that a damaged shard is named now and not in the middle of a run."""
    frames = sum(len(episode.images) for episode in dataset.episodes())
    return {
        "source": dataset.source,
        "transitions": len(dataset),
        "episodes": dataset.num_episodes,
        "shards": len(dataset.shards),
        "frames": describe_sizes(dataset.sizes),
        "bytes_per_frame": sum(shard.path.stat().st_size for shard in dataset.shards) // frames,
        "success": {task: float(dataset.successes(task).mean()) for task in dataset.tasks},
    }


def format_image_description(summary: Mapping[str, Any]) -> str:
    counts = [f"{name}: {summary[name]:,}" for name in ("transitions", "episodes", "shards")]
    frames = f"{summary['frames']}; {summary['bytes_per_frame']:,} bytes a frame; all intact"
    shares = [f"success for {task}: {share:.1%}" for task, share in summary["success"].items()]
    return "\n".join([summary["source"], ", ".join(counts), frames, *shares])
