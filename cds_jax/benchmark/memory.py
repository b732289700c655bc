"""What fills a chip's memory, and what to change if it is too much."""

import re
from typing import NamedTuple

from ml_collections import ConfigDict

from cds_jax.benchmark.topology import GENERATIONS, Topology
from cds_jax.terminal import format_quantity


class Memory(NamedTuple):
    """Bytes on one chip."""

    parameters: int  # With their targets and the optimiser's moments.
    dataset: int  # A table of states, which every chip holds whole.
    batches: int  # Of images: the one in use and those read ahead.
    scratch: int  # Activations, gradients, padding and the program itself.


def bytes_in_refusal(message: str) -> int | None:
    """How much memory the compiler says that a program needs, when it refuses for want of HBM."""
    if "RESOURCE_EXHAUSTED" not in message or "hbm" not in message.lower():
        return None
    if found := re.search(r"(?:Used |\()([\d.]+)([KMGT])\b", message):
        return int(float(found[1]) * 1024 ** (1 + "KMGT".index(found[2])))
    found = re.search(r"size=(\d+)", message)
    return int(found[1]) if found else None


def batches_held(config: ConfigDict) -> int:
    return 1 + max(config.stream.prefetch, config.stream.threads)


def _fewer_rows(memory: Memory, config: ConfigDict, topology: Topology, chips: int) -> list[str]:
    """Scratch and batches shrink about in proportion to the rows that a chip takes."""
    room = topology.chip.memory_bytes - memory.parameters - memory.dataset
    rows = config.batch_size // chips
    most = rows * room // max(memory.scratch + memory.batches, 1)
    if most < 1:
        return []
    advice, batch_size = [], most * chips // 2 * 2
    if batch_size and batch_size % chips == 0:
        advice.append(f"Set batch_size={batch_size}, which also changes what an update learns.")
    for larger in Topology.all_of(topology.generation) if chips == topology.chips else ():
        if config.batch_size % larger.chips == 0 and config.batch_size // larger.chips <= most:
            return [f"Use {larger.name}, where each chip takes less of a batch.", *advice]
    return advice


def advise(memory: Memory, config: ConfigDict, topology: Topology, chips: int) -> list[str]:
    """Changes that would each bring a step within the memory, where `chips` share its rows."""
    capacity = topology.chip.memory_bytes
    excess = sum(memory) - capacity
    if excess <= 0:
        return []
    advice = []
    if memory.batches:
        ahead = (memory.batches - excess) * batches_held(config) // memory.batches - 1
        if ahead > 0:
            advice.append(f"Set stream.prefetch and stream.threads to {ahead} or less.")
    advice += _fewer_rows(memory, config, topology, chips)
    if memory.dataset > excess:
        advice.append(
            f"Every chip holds the whole dataset, {format_quantity(memory.dataset, 'B')}. Keep at "
            f"most {100 * (memory.dataset - excess) // memory.dataset}% of its transitions."
        )
    if len(config.seeds) > 1 and memory.dataset < capacity:
        advice.append(f"Train fewer than {len(config.seeds)} seeds in one program.")
    if memory.batches and config.network.dtype == "float32" and memory.scratch > 2 * excess:
        advice.append("Set network.dtype=bfloat16, which halves the activations.")
    if roomier := [name for name, x in GENERATIONS.items() if x.memory_bytes >= sum(memory)]:
        advice.append(f"Use a generation with more memory a chip: {' or '.join(roomier)}.")
    return advice or ["Make the networks smaller, with network.hidden or qtopt.channels."]
