"""Tables as Markdown and CSV, in which users' text stays text."""

import csv
import dataclasses
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Cell:
    """Text for a reader. `shade`, from 0 to 1, tints it in a page."""

    text: str
    bold: bool = False
    shade: float = 0.0


Rows = Sequence[Sequence[Cell]]  # The first is the header, and the first column holds names.


def _markdown_cell(cell: Cell) -> str:
    # An underscore inside a word marks nothing.
    text = re.sub(
        r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(cell.text.split())
    )
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return f"**{text}**" if cell.bold else text


def to_markdown(rows: Rows) -> str:
    lines = [f"| {' | '.join(map(_markdown_cell, row))} |" for row in rows]
    return "\n".join([lines[0], "|---" + "|--:" * (len(rows[0]) - 1) + "|", *lines[1:], ""])


def _csv_cell(value: Any) -> Any:
    """Spreadsheets run text that looks like a formula, unless an apostrophe leads it."""
    if isinstance(value, str) and re.match(r"[\t\r']|\s*[=+\-@]", value):
        return f"'{value}"
    return float(f"{value:.6g}") if isinstance(value, float) else value


def to_csv(records: Iterable[dict[str, Any]]) -> str:
    """One line for each record, under the keys of the first."""
    file, records = io.StringIO(), list(records)
    rows = [records[0], *(record.values() for record in records)] if records else []
    csv.writer(file).writerows(map(_csv_cell, row) for row in rows)
    return file.getvalue()
