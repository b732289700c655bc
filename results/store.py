"""The CSV files of this folder, and how a comparison gets into them.

python -m results.store EXPERIMENT WORKDIR     (after `cds report --workdir=WORKDIR`)
"""

import csv
import sys
from collections.abc import Iterable
from pathlib import Path

FOLDER = Path(__file__).parent
COLUMNS = {
    "runs": "experiment learner rule seed task score standard_error episodes steps minutes commit",
    "weights": "experiment rule seed target source weight",
    "divergence": "experiment rule seed task kl",
    "maze": "experiment rule task x y weight",
    "estimate-cost": "experiment training estimate commit",
    "choices": "experiment seed learner steps seconds score commit",
    "cameras": "experiment seed score success minutes served chunks_per_second unequal_frames "
    "commit",
    "real-video": "experiment transitions minutes peak_gb action_distance commit",
    "rankings": "experiment seed auc kept_useful kept_harmful commit",
    "defaults": "experiment learner seed task score logs minutes commit",
    "added-task": "experiment seed run task score commit",
    "curves": "experiment variant seed step success episodes updates_per_second commit",
}
REPORTED = "runs", "weights", "divergence", "maze"
Record = dict[str, str]


def read(name: str, folder: Path = FOLDER, /, **wanted: str) -> list[Record]:
    path = folder / f"{name}.csv"
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def grouped(column: str, rows: Iterable[Record]) -> dict[str, list[Record]]:
    groups: dict[str, list[Record]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def replace(name: str, rows: Iterable[Record], **labels: str) -> None:
    """Stores `rows` with these labels, in place of any that have them already."""
    rows = [labels | row for row in rows]
    rows[:0] = (row for row in read(name) if not labels.items() <= row.items())
    columns = COLUMNS[name].split()
    with (FOLDER / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: row["experiment"]))


def add(experiment: str, workdir: Path) -> None:
    """Stores the report in `workdir`, in place of the runs of its rules in `experiment`."""
    runs = read("runs", workdir / "report")
    if not runs or any(run["variant"] != run["rule"] for run in runs):
        sys.exit(f"{workdir} needs a report of runs that differ only in their rule and seed.")
    for name in REPORTED:
        for rule in grouped("rule", runs):
            rows = read(name, workdir / "report", variant=rule)
            replace(name, rows, experiment=experiment, rule=rule)


if __name__ == "__main__":
    add(sys.argv[1], Path(sys.argv[2]))
