"""What one update would cost on a TPU slice, by the TPU's compiler and with no TPU."""

import collections
from typing import Any

import jax
from ml_collections import ConfigDict

from cds_jax.benchmark.counts import Counts, count, count_one_trip
from cds_jax.benchmark.hlo import parse_program
from cds_jax.benchmark.lowering import Step, absent_chips, as_on_a_tpu, chips_used
from cds_jax.benchmark.memory import Memory, advise, batches_held, bytes_in_refusal
from cds_jax.benchmark.outline import outline
from cds_jax.benchmark.roofline import least_seconds
from cds_jax.benchmark.topology import Topology
from cds_jax.config import validate
from cds_jax.errors import CdsError
from cds_jax.terminal import format_quantity, format_table

Plan = dict[str, Any]

# These are null if the compiler refuses the step, since there is then no program to count.
_COUNTED = ("flops", "bytes_accessed", "collectives", "bound", "least_seconds")


def _compile(step: Step) -> tuple[jax.stages.Compiled | None, int]:
    """The program, unless it is too large to compile, and the bytes that it needs on a chip."""
    try:
        compiled = step.compile()
    except jax.errors.JaxRuntimeError as error:
        if (needed := bytes_in_refusal(str(error))) is None:
            raise CdsError(f"The TPU compiler refused the step: {str(error)[:1_000]}") from error
        return None, needed
    sizes: Any = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return compiled, held + sizes.temp_size_in_bytes + sizes.generated_code_size_in_bytes


def _work(counts: Counts, topology: Topology, group: list[list[int]]) -> Plan:
    kinds: collections.Counter[str] = collections.Counter()
    for collective, times in counts.collectives.items():
        kinds[collective.kind] += times
    seconds = least_seconds(counts, topology, group)
    return {
        "flops": counts.flops,
        "bytes_accessed": counts.hbm_bytes,
        "collectives": kinds.total(),
        "collectives_by_kind": dict(kinds),
        "collective_bytes": sum(x.size * times for x, times in counts.collectives.items()),
        "bound": max(seconds, key=seconds.__getitem__),
        "least_seconds": max(seconds.values()),
        "least_seconds_by_resource": seconds,
    }


def plan(config: ConfigDict, topology: Topology) -> Plan:
    """Compiles the step that `train` would run. Counts are for one chip and one update."""
    validate(config)
    used = chips_used(config, topology)
    chips, config = absent_chips(topology)[:used], as_on_a_tpu(config)
    data = outline(config)
    step = Step.create(config, data, chips)
    group = [chip.coords for chip in step.group]
    compiled, needed = _compile(step)

    streamed, parameters, given = bool(data.data.image_shape), *map(step.bytes_a_chip, (0, 1))
    dataset, batches = (0, given * batches_held(config)) if streamed else (given, 0)
    memory = Memory(parameters, dataset, batches, max(needed - parameters - given, 0))
    frames = 2 * len(data.skills) * config.batch_size * (len(config.seeds) or 1)
    report = {
        "topology": topology.name,
        "chips": used,
        "hosts": topology.hosts,
        "dtype": config.network.dtype,
        "steps": config.steps,
        "fits": compiled is not None and sum(memory) <= topology.chip.memory_bytes,
        "memory_bytes": sum(memory),
        "memory_bytes_by_use": memory._asdict(),
        "memory_limit_bytes": topology.chip.memory_bytes,
        **dict.fromkeys(_COUNTED),
        "host_input_bytes": streamed * given * used // topology.hosts,
        "host_input_frames": streamed * frames // topology.hosts,
        "advice": advise(memory, config, topology, len(group)),
        "notes": list(data.notes),
        "jax": jax.__version__,
    }
    if compiled is None:
        return report
    counts = (count if streamed else count_one_trip)(parse_program(compiled.as_text() or ""))
    if counts.open_loops:
        note = f"{counts.open_loops} loop(s) have no fixed length, and are counted as one trip."
        report["notes"] = [*data.notes, note]
    costs: Any = compiled.cost_analysis()
    xla = {"flops": costs["flops"], "bytes_accessed": costs["bytes accessed"]}
    return report | _work(counts, topology, group) | {"xla_cost_analysis": xla}


def _time_lines(report: Plan) -> list[str]:
    kinds = ", ".join(f"{n} {kind}" for kind, n in report["collectives_by_kind"].items())
    work = {
        "arithmetic": format_quantity(report["flops"], "FLOP"),
        "memory": format_quantity(report["bytes_accessed"], "B"),
        "collectives": kinds or "none",
    }
    seconds, least = report["least_seconds_by_resource"], report["least_seconds"]
    rows = [[name, text, format_quantity(seconds[name], "s")] for name, text in work.items()]
    hours = least * report["steps"] / 3_600
    total = f"{hours:.1f} hours" if hours >= 1 else format_quantity(3_600 * hours, "s")
    supply = "The dataset stays on the chips, so the hosts supply nothing between updates."
    if frames := report["host_input_frames"]:
        supply = (
            f"Each host supplies {frames:,} frames an update. At the bound that is "
            f"{frames / least:,.0f} frames a second, or "
            f"{format_quantity(report['host_input_bytes'] / least, 'B')}/s decoded."
        )
    return [
        format_table([["one chip, one update", "work", "least time"], *rows]),
        "",
        f"The bound is {report['bound']}: an update takes at least {format_quantity(least, 's')}, "
        f"and {report['steps']:,} take at least {total}.",
        supply,
        "These are the compiler's counts at published peak rates, not timings. A run is slower.",
    ]


def format_plan(report: Plan) -> str:
    sizes = report["memory_bytes_by_use"].items()
    uses = ", ".join(f"{use} {format_quantity(size, 'B')}" for use, size in sizes if size)
    lines = [
        f"{report['topology']}: {report['chips']} chip(s) on {report['hosts']} host(s), "
        f"in {report['dtype']}.",
        f"It {'fits' if report['fits'] else 'does not fit'}: a chip needs "
        f"{format_quantity(report['memory_bytes'], 'B')} and has "
        f"{format_quantity(report['memory_limit_bytes'], 'B')} ({uses}).",
        *(f"- {change}" for change in report["advice"]),
        *(["", *_time_lines(report)] if report["flops"] is not None else []),
        *(f"note: {note}" for note in report["notes"]),
    ]
    return "\n".join(lines)
