"""The parts of a report, and the files that they become."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cds_jax.analysis.tables import Cell, Rows, to_csv, to_markdown
from cds_jax.errors import import_extra
from cds_jax.storage.paths import AnyPath, write_text


@dataclasses.dataclass(frozen=True)
class Block:
    """Whichever of these it has, in this order.

    Attributes:
        legend: Colours by name.
        pictures: A caption and a data address for each.
    """

    title: str = ""
    text: str = ""
    table: Rows = ()
    points: Sequence[str] = ()
    legend: Mapping[str, str] = dataclasses.field(default_factory=dict)
    pictures: Sequence[tuple[str, str]] = ()


@dataclasses.dataclass(frozen=True)
class Section:
    """Its tables also go to `NAME.md`, and its `records`, if it has any, to `NAME.csv`."""

    name: str
    title: str
    blocks: Sequence[Block]
    records: Sequence[dict[str, Any]] = ()

    def markdown(self) -> str:
        def caption(title: str) -> str:
            return to_markdown([[Cell(title)]]).partition("\n")[0][2:-2] + "\n\n" if title else ""

        tables = [block for block in self.blocks if block.table]
        return "\n".join(caption(block.title) + to_markdown(block.table) for block in tables)


def records_table(records: Sequence[dict[str, Any]]) -> Rows:
    lines = [*records[:1], *(record.values() for record in records)]
    return [[Cell(f"{x:,.4g}" if isinstance(x, float) else str(x)) for x in line] for line in lines]


def write_page(folder: AnyPath, lead: Block, sections: Sequence[Section]) -> AnyPath:
    jinja2 = import_extra("jinja2", "report", "Writing a report")
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    for section in sections:
        for suffix, text in {"csv": to_csv(section.records), "md": section.markdown()}.items():
            path = folder / "report" / f"{section.name}.{suffix}"
            if text:
                write_text(path, text)
            else:
                path.unlink(missing_ok=True)  # That of an earlier report would pass for current.
    write_text(folder / "report.html", template.render(lead=lead, sections=sections))
    return folder / "report.html"
