"""Progress bars that suit both a terminal and a log file."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(title: str | None, total: int, unit: str, **options: Any) -> tqdm:
    """A file keeps every redrawing, so there the bar is redrawn twice a minute."""
    seconds = 0.5 if sys.stderr.isatty() else 30.0
    return tqdm(desc=title, total=total, unit=unit, mininterval=seconds, **options)
