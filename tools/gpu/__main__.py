"""Proves and times an accelerator. docs/gpu.md describes the parts."""

import dataclasses
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from absl import flags

from cds_jax import cli
from cds_jax.benchmark.updates import hardware
from cds_jax.cuda import unused_gpu_advice
from cds_jax.domains.simulation import usable_cores
from cds_jax.errors import CdsError, choose
from cds_jax.installation import commit
from cds_jax.learners import LEARNERS
from cds_jax.search.launches import exiting_on_sigterm
from cds_jax.storage.workdir import reading_json, write_json
from cds_jax.terminal import format_table
from tools.gpu import speed, whole_runs
from tools.gpu.agreement import agreement
from tools.gpu.goals import goals
from tools.gpu.real_logs import real_logs, reference
from tools.gpu.workers import Report, Request, Workers, outcome

Measure = Callable[[Request, Workers], Report]


def _timed(function: Callable[[Request], Report]) -> Measure:
    return lambda request, workers: workers.measure(function, request)


# A stage gets the time that is left in proportion to its weight. Its measurements run side by side,
# so together they have to fit into the card's memory.
STAGES: list[tuple[int, dict[str, Measure]]] = [
    (14, {"real_logs": real_logs, "agreement": agreement}),
    (
        19,
        {
            "peers": _timed(speed.peers),
            "kernels": _timed(speed.kernels),
            "variants": _timed(speed.variants),
            "states": _timed(whole_runs.states),
        },
    ),
    (13, {"images": _timed(whole_runs.images), "cameras": whole_runs.cameras}),
    (5, {"seeds": _timed(speed.seeds)}),
    (30, {"peers_with_seeds": _timed(speed.peers_with_seeds)}),
    (100, {"reference": reference}),
]
PARTS = {
    "right": ["agreement"],
    "main": ["real_logs"],
    "speed": ["peers", "seeds", "images", "cameras", "variants"],
    "profile": ["kernels", "states", "images"],
}
SECONDS = 510  # With installing, starting and ending, that is under 9 minutes.

CHOSEN = flags.DEFINE_list("parts", list(PARTS), "Parts, or single measurements, to run.")
REHEARSE = flags.DEFINE_bool("rehearse", False, "Runs the same code, tiny, on the CPU.")
CHOSEN_LEARNERS = flags.DEFINE_list("learners", list(LEARNERS), "The learners to check and time.")
INPUTS = flags.DEFINE_string("inputs", ".gpu", "The folder with the logs and the peers' checkouts.")
OUTPUT = flags.DEFINE_string("output", None, "results/gpu.json, or runs/gpu-rehearsal.json.")
LIMIT = flags.DEFINE_float(
    "seconds", None, f"{SECONDS}, or a day for a rehearsal or the reference.", lower_bound=0
)


def _problems(tree: Any, path: str) -> Iterator[tuple[str, str]]:
    """Each error and skip in a report: its kind, and where and why."""
    entries = tree.items() if isinstance(tree, dict) else enumerate(tree)
    for key, value in entries:
        if key in ("error", "skipped"):
            yield key, f"{path}: {value}"
        elif isinstance(value, dict | list):
            yield from _problems(value, f"{path}/{key}")


def _chosen_stages() -> list[tuple[int, dict[str, Measure]]]:
    choices = PARTS | {name: [name] for _, stage in STAGES for name in stage}
    names = {name for part in CHOSEN.value for name in choose(choices, part, "part")}
    stages = [(weight, {x: stage[x] for x in stage if x in names}) for weight, stage in STAGES]
    return [(weight, stage) for weight, stage in stages if stage]


def _measure(
    request: Request, stages: list[tuple[int, dict[str, Measure]]], log: Path
) -> Iterator[tuple[str, Report]]:
    """Yields each measurement as it ends, with the hardware and the commit that it is from."""
    workers = Workers(request.rehearse, usable_cores(), log)
    try:
        machine = outcome(workers.device.submit(hardware), request)
        if "error" in machine:
            raise CdsError(f"JAX did not start. {machine['error']} See {log}.")
        needs_accelerator = any("reference" not in stage for _, stage in stages)
        if machine["device"] == "cpu" and needs_accelerator and not request.rehearse:
            advice = unused_gpu_advice() or "To try the command on a CPU, add --rehearse."
            raise CdsError(f"JAX finds no accelerator. {advice}")
        for index, (weight, stage) in enumerate(stages):
            started, share = time.time(), weight / sum(x for x, _ in stages[index:])
            own = dataclasses.replace(request, deadline=started + share * request.seconds_left)
            print(f"Measuring {', '.join(stage)}.", file=sys.stderr)
            threads, failed = ThreadPoolExecutor(len(stage)), False
            jobs = {threads.submit(stage[name], own, workers): name for name in stage}
            for job in as_completed(jobs):  # Each ends by the deadline.
                name, results = jobs[job], outcome(job, own)
                failed |= "error" in dict(_problems(results, name))
                stamp = {"commit": commit(), "seconds": round(time.time() - started), **machine}
                stamp |= {"device": "cpu"} if name == "reference" else {}
                yield name, stamp | {"rehearsal": request.rehearse, "results": results}
            # A worker keeps the card's memory, and one that was cut off is still at work.
            if failed or not request.rehearse:
                workers.close()
                workers = Workers(request.rehearse, usable_cores(), log)
    finally:
        workers.close()


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)
    stages, learners = _chosen_stages(), tuple(CHOSEN_LEARNERS.value)
    for learner in learners:
        choose(LEARNERS, learner, "learner")
    is_long = REHEARSE.value or "reference" in CHOSEN.value
    seconds = LIMIT.value if LIMIT.value is not None else 86_400 if is_long else SECONDS
    usual = "runs/gpu-rehearsal.json" if REHEARSE.value else "results/gpu.json"
    output, report, problems = Path(OUTPUT.value or usual), {}, list[tuple[str, str]]()
    if output.exists():
        with reading_json(output, "Delete it, or choose another --output.") as earlier:
            report = dict(earlier)
    output.parent.mkdir(parents=True, exist_ok=True)
    log = output.with_suffix(".log")
    log.write_text("")
    with exiting_on_sigterm(), tempfile.TemporaryDirectory() as scratch:
        folders = Path(INPUTS.value), Path(scratch)
        request = Request(REHEARSE.value, learners, *folders, time.time() + seconds)
        for name, measurement in _measure(request, stages, log):
            problems += _problems(measurement["results"], name)
            report[name] = measurement
            report["goals"] = [goal._asdict() for goal in goals(report)]
            write_json(output, report)

    words = {True: "met", False: "MISSED", None: "not measured"}
    rows = [
        [goal.name, "-" if goal.figure is None else f"{goal.figure:.3g}", words[goal.met]]
        for goal in goals(report)
    ]
    title = "rehearsal on a CPU, which says nothing of a GPU" if REHEARSE.value else "goal"
    print(format_table([[title, "figure", ""], *rows]))
    for kind, text in problems:
        print(f"{kind}: {text}")
    print(f"The figures are in {output}, and what the workers printed is in {log}.")
    if "error" in dict(problems) or any(x.required and x.met is False for x in goals(report)):
        sys.exit(1)


if __name__ == "__main__":
    cli.run(main)
