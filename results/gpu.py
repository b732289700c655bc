"""The tables of what `make gpu` measured."""

import json
from typing import Any

from results.store import FOLDER
from results.tables import text_table, three_digits


def _measured(name: str) -> Any:
    return json.loads((FOLDER / "gpu.json").read_text())[name]["results"]


def gpu_updates() -> str:
    peers, seeds, kernels = map(_measured, ("peers", "seeds", "kernels"))
    variants, learners = _measured("variants"), ("cql", "iql")
    figures = {
        "updates a second": (peers, "x1", "updates_per_second"),
        "times JaxCQL": (peers, "x1", "times_JaxCQL"),
        "times JAX-CORL": (peers, "x1", "times_JAX-CORL"),
        "time of 8 seeds over one": (seeds, "x8", "time_over_one_seed"),
        "time of 64 seeds over one": (seeds, "x64", "time_over_one_seed"),
        "updates a second in bfloat16": (kernels, "all", "updates_per_second"),
        "share of the time that cds adds": (kernels, "cds", "share_of_rule"),
        "share of the time that screen adds": (kernels, "screen", "share_of_rule"),
        "kernels an update": (kernels, "xla_defaults", "kernels_per_update"),
    }
    for name in variants:
        if variant := name.partition(" ")[2]:
            figures[f"speed with {variant}"] = variants, variant, "times_default"
    rows = (
        [title, *(three_digits(cases.get(f"{x} {case}", {}).get(key)) for x in learners)]
        for title, (cases, case, key) in figures.items()
    )
    return text_table(["", *learners], rows)


def gpu_runs() -> str:
    runs = {
        "the defaults on states": _measured("states"),
        "QT-Opt at 472 x 472": _measured("images"),
        **{f"two cameras, {kind} encoder": run for kind, run in _measured("cameras").items()},
    }
    keys = "updates_per_second", "chunks_per_second"
    rows = (
        [name, f"{run['idle_share']:.0%}", *(three_digits(run.get(key)) for key in keys)]
        for name, run in runs.items()
    )
    return text_table(["run", "GPU idle", "updates a second", "policy's chunks a second"], rows)


def gpu_scores() -> str:
    sides = [_measured(name) for name in ("real_logs", "reference")]
    rows = (
        [
            log,
            *(", ".join(three_digits(x["return"]) for x in side[log]["scores"]) for side in sides),
        ]
        for log in sides[0]
    )
    return text_table(["log", "trained on the GPU", "trained on a CPU"], rows)
