"""What a dataset holds, and what is odd in it."""

import itertools
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.episodes import episode_lengths, mean_and_variance
from cds_jax.data.glitches import find_outliers
from cds_jax.errors import listing

SHOWN_DIMENSIONS, SHOWN_NAMES = 12, 60


def _range(values: np.ndarray) -> dict[str, float]:
    mean = values.mean(dtype=np.float64)
    return {"min": values.min().item(), "mean": float(mean), "max": values.max().item()}


def _by_dimension(dataset: Dataset, field: str) -> dict[str, Any]:
    vectors = getattr(dataset, field)
    mean, variance = mean_and_variance(vectors)
    return {
        "size": vectors.shape[1],
        "names": list(dataset.own_names(field)),
        "min": vectors.min(axis=0).tolist(),
        "mean": mean.tolist(),
        "max": vectors.max(axis=0).tolist(),
        "std": np.sqrt(variance).tolist(),
    }


def _indices(mask: np.ndarray) -> str:
    """The true entries, with runs shortened: "0, 27-110"."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(f"{a}" if a == b - 1 else f"{a}-{b - 1}" for a, b in edges)


def _oddities(dataset: Dataset, summary: Mapping[str, Any]) -> Iterator[str]:
    for name in ("observations", "actions"):
        constant = np.equal(summary[name]["min"], summary[name]["max"])
        if constant.any():
            own = list(itertools.compress(summary[name]["names"], constant))
            which = listing(own) or _indices(constant)
            yield f"Dimensions of the {name} that never change: {which}."
    for outliers in find_outliers(dataset):
        verdict = "a glitch, which training leaves out" if outliers.is_glitch else "a rare event"
        yield f"Far from all other values, like {verdict}: {outliers.describe(dataset)}."

    std = np.array(summary["observations"]["std"])
    varying = np.flatnonzero(np.not_equal(*(summary["observations"][x] for x in ("min", "max"))))
    if len(varying) and std[varying].max() > 1e4 * std[varying].min():
        narrow, wide = (
            f"{std[i]:.3g} ({dataset.column_name('observations', i)})"
            for i in varying[np.argsort(std[varying])[[0, -1]]]
        )
        yield f"The observations' scales run from {narrow} to {wide}."

    if dataset.rewards is None:
        yield "There are no rewards. A task on this data needs a reward function."
    elif summary["rewards"]["min"] == summary["rewards"]["max"]:
        yield f"Every reward is {summary['rewards']['min']:g}, so no behaviour is preferred."
    if dataset.terminals.mean() > 0.5:
        yield "Most rows are terminal. Check that the flag is not inverted."


def _kinds(dataset: Dataset) -> Iterator[str]:
    for index in dataset.discrete_actions:
        levels = dataset.action_labels.get(index) or np.unique(dataset.actions[:, index])
        words = [level if isinstance(level, str) else f"{level:g}" for level in levels]
        yield f"{dataset.column_name('actions', index)} is a choice among {listing(words)}."
    periods = {"observations": dataset.observation_angles, "actions": dataset.action_angles}
    for field, by_column in periods.items():
        for index, period in by_column.items():
            yield f"{dataset.column_name(field, index)} is an angle with a period of {period:g}."


def describe(dataset: Dataset) -> dict[str, Any]:
    """Sizes, ranges, returns, episode lengths and oddities, as plain values that JSON can hold."""
    summary: dict[str, Any] = {
        "source": dataset.source,
        "transitions": len(dataset),
        "episodes": dataset.num_episodes,
        "terminals": int(np.count_nonzero(dataset.terminals)),
        "observation_layout": [[name, list(shape)] for name, shape in dataset.observation_layout],
        "cameras": {key: list(camera.shape) for key, camera in dataset.cameras.items()},
        **dict.fromkeys(["observations", "actions", "rewards", "returns", "episode_lengths"]),
        "kinds": list(_kinds(dataset)),
        "notes": list(dataset.notes),
        "oddities": ["There are no transitions."],
    }
    if not len(dataset):
        return summary
    summary["observations"] = _by_dimension(dataset, "observations")
    summary["actions"] = _by_dimension(dataset, "actions")
    summary["episode_lengths"] = _range(episode_lengths(dataset.episode_ends))
    if dataset.rewards is not None:
        summary["rewards"] = _range(dataset.rewards)
        summary["returns"] = _range(np.bincount(dataset.episode_ids, dataset.rewards))
    summary["oddities"] = list(_oddities(dataset, summary))
    return summary


def _table_row(label: str, *values: float | str) -> tuple[str, str]:
    cells = [f"{value:>12}" if isinstance(value, str) else f"{value:12.5g}" for value in values]
    return label, "".join(cells)


def _table(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield _table_row("", "min", "mean", "max")
    for name in ("episode_lengths", "returns", "rewards"):
        if summary[name]:
            yield _table_row(name.replace("_", " "), *summary[name].values())
    for name in ("observations", "actions"):
        low, mean, high = (summary[name][statistic] for statistic in ("min", "mean", "max"))
        if not low:  # Cameras need no state beside them.
            continue
        yield _table_row(f"{name} ({len(low)})", min(low), sum(mean) / len(mean), max(high))
        own = summary[name]["names"]
        if len(low) <= SHOWN_NAMES if own else 1 < len(low) <= SHOWN_DIMENSIONS:
            for label, *values in zip(own or range(len(low)), low, mean, high, strict=True):
                yield _table_row(f"  {label}", *values)


def format_description(summary: Mapping[str, Any]) -> str:
    """The result of `describe` as text for a terminal."""
    counts = [f"{name}: {summary[name]:,}" for name in ("transitions", "episodes", "terminals")]
    lines = [summary["source"], ", ".join(counts)]
    if summary["transitions"]:
        rows = list(_table(summary))
        width = max(20, *(len(label) for label, _ in rows))
        lines += ["", *(label.ljust(width) + cells for label, cells in rows)]
    sections = {
        "Observation layout": [f"{n} {tuple(shape)}" for n, shape in summary["observation_layout"]],
        "Cameras": [f"{key} {tuple(shape)}" for key, shape in summary["cameras"].items()],
        "Choices and angles": summary["kinds"],
        "Notes from reading": summary["notes"],
        "Oddities": summary["oddities"],
    }
    for title, entries in sections.items():
        if entries:
            lines += ["", f"{title}:"]
            lines += [
                textwrap.fill(entry, 100, initial_indent="- ", subsequent_indent="  ")
                for entry in entries
            ]
    return "\n".join(lines)
