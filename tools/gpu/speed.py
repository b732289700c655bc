"""The compiled update in turns: with the peers, with its own variants, and without its rule."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any
from unittest import mock

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.benchmark.timing import Contender, TrainingStep, race, ratio
from cds_jax.benchmark.workload import random_table, reference_config
from cds_jax.config import default_config, settled
from cds_jax.errors import CdsError
from cds_jax.learners import LEARNERS, layers, networks
from cds_jax.sharing import Sharing
from cds_jax.training.devices import Devices
from cds_jax.training.schedule import ONE_GRAPH, SCHEDULES, schedule_for
from tools.gpu.traces import start_trace, stop_trace
from tools.gpu.workers import Report, Request, alone, failure
from tools.peers import LIBRARIES, Peer

Patch = Callable[[], contextlib.AbstractContextManager]

SEED_COUNTS, TRACED_UPDATES = (1, 8, 64), 32
TIMED_LEARNERS = ("cql", "iql")  # Those that the peers have. One is large, and one is small.
JAX_PEERS = [name for name, library in LIBRARIES.items() if library.source_file]
# The peers donate no buffers, so XLA may have to record its CUDA graphs anew for every call.
PEER_FLAGS = {"": "", " without_graphs": "--xla_gpu_enable_command_buffer="}


def _with_options(options: Mapping[str, str]) -> Patch:
    def patch() -> contextlib.AbstractContextManager:
        platform = jax.default_backend()
        schedule = dataclasses.replace(schedule_for(platform), block_options=options)
        return mock.patch.dict(SCHEDULES, {platform: schedule})

    return patch


def _without(option: str) -> Patch:
    return _with_options({name: x for name, x in ONE_GRAPH.items() if name != option})


# Each differs from what `train` does in one way. The patch is in force while the step is traced.
VARIANTS: dict[str, Patch] = {
    "xla_defaults": _with_options({}),
    "loops_on_the_host": _without("xla_gpu_enable_command_buffer"),
    "one_kernel_at_a_time": _without("xla_gpu_command_buffer_scheduling_mode"),
    "cpu_barrier": lambda: mock.patch.object(layers, "_transposed", layers._hidden_transpose),
    "tensorfloat32_at_the_ends": lambda: mock.patch.object(networks, "FULL_PRECISION", "high"),
}


def _config(request: Request, learner: str, changes: Mapping[str, Any]) -> ConfigDict:
    return reference_config(request.settings({"learner": learner, "devices.count": 1, **changes}))


class Race:
    """Contenders that compile side by side, and then take turns. One that fails drops out."""

    def __init__(self, request: Request) -> None:
        self._request, self._table, self._threads = request, random_table(), ThreadPoolExecutor(32)
        self._compiling: dict[str, Future] = {}
        self._first_of_shape: dict[tuple, Future] = {}
        self.contenders: dict[str, Contender] = {}
        self.failures: dict[str, Report] = {}

    def enter(self, name: str, config: ConfigDict, patch: Patch = contextlib.nullcontext) -> None:
        with patch():
            step = TrainingStep(config, self._table, Devices.start(config))
        shape = config.learner, config.seeds
        first = self._first_of_shape.get(shape)

        def compiled() -> TrainingStep:
            wait([first] if first else [])  # It then finds the products' fastest tiles known.
            return step.compile()

        self._compiling[name] = self._threads.submit(compiled)
        self._first_of_shape.setdefault(shape, self._compiling[name])

    def enter_peer(self, name: str, peer: Peer) -> None:
        def ready() -> Peer:
            peer.wait(0.8 * self._request.seconds_left)  # The rest is for the turns.
            return peer

        self._compiling[name] = self._threads.submit(ready)

    def run(self) -> dict[str, np.ndarray]:
        """Each contender's updates a second in each round."""
        for name, future in self._compiling.items():
            try:
                future.result()(1)
                self.contenders[name] = future.result()
            except (CdsError, jax.errors.JaxRuntimeError) as error:
                self.failures[name] = failure(error)
        with alone():
            rates = race(self.contenders, self._request.rounds, self._request.turn_seconds)
        print(rates, flush=True)  # The log keeps them, whatever fails later.
        return rates

    def report(self, rates: Mapping[str, np.ndarray]) -> Report:
        medians = {name: {"updates_per_second": float(np.median(x))} for name, x in rates.items()}
        return medians | self.failures


def _timed_learners(request: Request) -> list[str]:
    return [learner for learner in TIMED_LEARNERS if learner in request.learners]


def _against_peers(request: Request, counts: Sequence[int], libraries: Sequence[str]) -> Report:
    """The reference work in float32, with so many seeds. An update of many seeds counts once."""
    counts = counts[:2] if request.rehearse else counts
    cases = {
        (learner, n): _config(request, learner, {"seeds": tuple(range(n)) if n > 1 else ()})
        for learner in _timed_learners(request)
        for n in counts
    }
    checkouts = {name: request.find(name) for name in libraries}
    field = Race(request)
    with contextlib.ExitStack() as stack:
        for (learner, n), config in cases.items():
            for library, checkout in checkouts.items():
                for suffix, flags in PEER_FLAGS.items() if n == 1 else [("", "")]:
                    if checkout and learner in LIBRARIES[library].learners:
                        peer = Peer(library, config, checkout, xla_flags=flags)
                        stack.callback(peer.close)
                        field.enter_peer(f"{library} {learner} x{n}{suffix}", peer)
        for (learner, n), config in cases.items():
            field.enter(f"{learner} x{n}", config)
        rates = field.run()
    report = field.report(rates)
    for learner, n in cases:
        ours, alone = f"{learner} x{n}", f"{learner} x1"
        for library in checkouts:
            theirs = rates.keys() & {f"{library} {ours}{suffix}" for suffix in PEER_FLAGS}
            if ours in rates and theirs:
                report[ours][f"times_{library}"] = min(ratio(rates[ours], rates[x]) for x in theirs)
        if n > 1 and {ours, alone} <= rates.keys():
            report[ours]["time_over_one_seed"] = ratio(rates[alone], rates[ours])
    absent = [name for name, checkout in checkouts.items() if not checkout]
    return report | {x: {"skipped": f"There is no {x} in {request.inputs}."} for x in absent}


def peers(request: Request) -> Report:
    """One seed. A peer runs with each of `PEER_FLAGS`, and the faster counts."""
    return _against_peers(request, SEED_COUNTS[:1], JAX_PEERS)


def seeds(request: Request) -> Report:
    return _against_peers(request, SEED_COUNTS, [])


def peers_with_seeds(request: Request) -> Report:
    """These compile too slowly for the usual time limit."""
    return _against_peers(request, SEED_COUNTS[1:], JAX_PEERS)


def against_default(variant: np.ndarray, default: np.ndarray) -> Report:
    """From rates in each round. A variant wins or loses if it does so by 2% in every round."""
    ratios = variant / default
    verdict = "faster" if ratios.min() > 1.02 else "slower" if ratios.max() < 0.98 else "the same"
    return {"times_default": ratio(variant, default), "rounds": ratios.tolist(), "verdict": verdict}


def variants(request: Request) -> Report:
    """In bfloat16, which a run takes on a recent GPU."""
    field, settings = Race(request), {"network.dtype": "bfloat16"}
    for learner in _timed_learners(request):
        config = _config(request, learner, settings)
        field.enter(learner, config)
        for name, patch in VARIANTS.items():
            field.enter(f"{learner} {name}", config, patch)
        if jax.device_count() in (2, 4, 8):
            sharded = _config(request, learner, settings | {"devices.count": jax.device_count()})
            field.enter(f"{learner} rows_on_all_devices", sharded)
    rates = field.run()
    report = field.report(rates)
    for name in rates:
        learner, _, variant = name.partition(" ")
        if variant and learner in rates:
            report[name] |= against_default(rates[name], rates[learner])
    return report


def kernels(request: Request) -> Report:
    """Each learner of states: its kernels, and the share of its time that a rule takes."""
    learners = [name for name in request.learners if not LEARNERS[name].takes_images]
    default, field, rules = settled(default_config()), Race(request), {}
    for learner in learners:
        usual = [Sharing.from_config(default).rule] * (learner == default.learner)
        rules[learner] = ["cds", *usual]
        for rule in ["all", *rules[learner]]:
            settings = {"network.dtype": "bfloat16", "sharing.rule": rule}
            field.enter(f"{learner} {rule}", config := _config(request, learner, settings))
        # The profiler sees only one trip of a loop that is inside a graph.
        field.enter(f"{learner} xla_defaults", config, VARIANTS["xla_defaults"])
    rates = field.run()
    report = field.report(rates)
    for learner in learners:
        for rule in rules[learner]:
            name, unweighted = f"{learner} {rule}", f"{learner} all"
            if {name, unweighted} <= rates.keys():
                report[name]["share_of_rule"] = 1 - ratio(rates[name], rates[unweighted])
        if (name := f"{learner} xla_defaults") in rates:
            start_trace(folder := request.scratch / "traces" / learner)
            updates = field.contenders[name](1 if request.rehearse else TRACED_UPDATES)
            report[name] |= stop_trace(folder, updates)
    return report
