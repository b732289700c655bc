"""The docs' table of what `cds plan --json` printed, which is kept in plans/NAME.SLICE.json."""

import json

from cds_jax.analysis.tables import Cell, to_markdown
from cds_jax.terminal import format_quantity
from results.store import FOLDER

COLUMNS = [
    "config",
    "slice",
    "memory",
    "arithmetic",
    "traffic",
    "collectives",
    "least time",
    "bound",
]


def plans(*names: str) -> str:
    rows = [COLUMNS]
    for name in names:
        for path in sorted(FOLDER.glob(f"plans/{name}.*.json")):
            report = json.loads(path.read_text())
            rows.append(
                [
                    name.replace("-", ":", 1).replace("-", ", ").replace("_", " "),
                    report["topology"],
                    format_quantity(report["memory_bytes"], "B"),
                    format_quantity(report["flops"], "FLOP"),
                    format_quantity(report["bytes_accessed"], "B"),
                    str(report["collectives"]),
                    format_quantity(report["least_seconds"], "s"),
                    report["bound"],
                ]
            )
    return to_markdown([list(map(Cell, row)) for row in rows])
