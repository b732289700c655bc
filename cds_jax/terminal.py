"""Tables, quantities and progress bars for a terminal."""

import math
import sys
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm


def format_table(rows: Sequence[Sequence[str]], plain: bool = False) -> str:
    """The first column to the left and the others to the right.

    The first row is the header, whose underscores become spaces unless it is `plain`.
    """
    rows = [[cell if plain else cell.replace("_", " ") for cell in rows[0]], *rows[1:]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )


def format_quantity(value: float, unit: str) -> str:
    """Three digits and an SI prefix, as in `32.4 ms`."""
    rounded = float(f"{value:.3g}")
    power = min(max(math.floor(math.log10(rounded) / 3), -3), 5) if rounded > 0 else 0
    return f"{rounded / 1000**power:g} {'num kMGTP'[power + 3].strip()}{unit}"


def progress_bar(title: str | None, total: int, unit: str, **options: Any) -> tqdm:
    """A file keeps every redrawing, so there the bar is redrawn twice a minute."""
    seconds = 0.5 if sys.stderr.isatty() else 30.0
    return tqdm(desc=title, total=total, unit=unit, mininterval=seconds, **options)
