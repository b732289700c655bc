"""Tables for a terminal."""

from collections.abc import Sequence


def format_table(rows: Sequence[Sequence[str]], plain: bool = False) -> str:
    """The first column to the left and the others to the right.

    The first row is the header, whose underscores become spaces unless it is `plain`.
    """
    rows = [[cell if plain else cell.replace("_", " ") for cell in rows[0]], *rows[1:]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )
