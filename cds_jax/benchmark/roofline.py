"""The least time in which a chip can do the counted work, at its published peak rates."""

from collections.abc import Sequence

import numpy as np

from cds_jax.benchmark.counts import Collective, Counts
from cds_jax.benchmark.topology import Topology

HOP_SECONDS = 1e-6  # Between neighbouring chips (Austin et al., "How to Scale Your Model").


def collective_seconds(
    collective: Collective, topology: Topology, group: Sequence[Sequence[int]]
) -> float:
    """The longer of crossing the `group` of chips, given as coordinates, and sending the bytes."""
    rate = topology.chip.link_bytes_per_second
    if collective.kind == "collective-permute":
        return max(HOP_SECONDS, collective.size / rate)
    hops = links = 0
    spans = np.ptp(group, axis=0) + 1
    for span, length, wraps in zip(spans, topology.shape, topology.wraps, strict=False):
        is_ring = wraps and span == length
        hops += span // 2 if is_ring else span - 1
        links += 2 if is_ring else span > 1  # A corner chip has the fewest.
    # An all-reduce is a reduce-scatter and an all-gather.
    sent = collective.size * (1 - 1 / len(group)) * (2 if collective.kind == "all-reduce" else 1)
    return float(max(hops * HOP_SECONDS, sent / (max(links, 1) * rate)))


def least_seconds(
    counts: Counts, topology: Topology, group: Sequence[Sequence[int]]
) -> dict[str, float]:
    """The time that each resource needs by itself. They can overlap, so the longest is a bound."""
    return {
        "arithmetic": counts.flops / topology.chip.flops_per_second,
        "memory": counts.hbm_bytes / topology.chip.hbm_bytes_per_second,
        "collectives": sum(
            times * collective_seconds(collective, topology, group)
            for collective, times in counts.collectives.items()
        ),
    }
