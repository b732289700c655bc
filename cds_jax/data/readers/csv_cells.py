"""Turns columns of text into numbers, without guessing what 1,234 means."""

import contextlib
import functools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from cds_jax.data.readers.log import Column
from cds_jax.errors import CdsError

TEXT = np.dtypes.StringDType()

# Spreadsheets write flags in the language of their user.
_TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"], "1"),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"], "0"),
}
_OTHER_MARK = {".": ",", ",": "."}
_MINUS_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
_SPACED_THOUSANDS = re.compile(
    r"[+-]?\d{1,3}([\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d*)?"
)
# Both readings fit these: a decimal mark before three digits, or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A tuple needs a comma and a space or its end, since accountants write -0,5 as (0,5).
_LIST = re.compile(r"\[.*\]|\(.*,(\s.*)?\)", re.DOTALL)
_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?") for mark in _OTHER_MARK
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}


def _numbers(cells: np.ndarray) -> np.ndarray | None:
    """Cells in Python's own notation as integers or floats, or None if any is not."""
    if (np.strings.find(cells, "_") < 0).all():  # Python reads 1_2 as 12.
        for dtype in (np.int64, np.float64):
            with contextlib.suppress(ValueError, OverflowError):
                return cells.astype(dtype)
    return None


@functools.lru_cache(1024)
def _tidy(cell: str) -> str:
    cell = _TRUTH.get(cell.casefold(), cell).translate(_MINUS_SIGNS)
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def _mark_shown(cell: str) -> str | None:
    """The decimal mark, if this cell can be read with only one of the two."""
    fits = [m for m in _OTHER_MARK if _PLAIN[m].fullmatch(cell) or _GROUPED[m].fullmatch(cell)]
    return fits[0] if len(fits) == 1 else None


def _first_mark_shown(cells: Iterable[str]) -> str | None:
    return next(filter(None, map(_mark_shown, cells)), None)


def _not_a_number(name: str, cell: str, line: int) -> CdsError:
    found = f"{cell!r:.40}" if cell else "empty"
    return CdsError(
        f"{name!r} is {found} in line {line}, where a number is needed. Mend or remove the line."
    )


def _parse(name: str, cells: list[str], lines: np.ndarray, mark: str | None, told: bool) -> Column:
    """Reads a column with the decimal mark `mark`, which the user may have `told` us."""
    other = _OTHER_MARK[mark or "."]
    # 1.234 among decimal commas is a thousand only if another cell, such as 1.234,5, says so.
    has_groups = told or any(other in cell and _mark_shown(cell) == mark for cell in cells)
    plain = []
    for cell, line in zip(cells, lines, strict=True):
        if _AMBIGUOUS.fullmatch(cell) and (mark is None or (other in cell and not has_groups)):
            raise CdsError(
                f"{name!r} is {cell!r} in line {line}, which may have a decimal mark or a "
                "thousands separator. Pass decimal='.' or decimal=','."
            )
        if other in cell and not _GROUPED[mark or "."].fullmatch(cell):
            if _mark_shown(cell):
                raise CdsError(
                    f"{name!r} is {cell!r} in line {line}, but the decimal mark is {mark!r}. "
                    "Use one decimal mark throughout."
                )
            raise _not_a_number(name, cell, line)
        plain.append(cell.replace(other, "").replace(",", "."))
    numbers = _numbers(np.array(plain, TEXT))
    if numbers is None:
        row = next(i for i, cell in enumerate(plain) if _numbers(np.array([cell], TEXT)) is None)
        raise _not_a_number(name, cells[row], lines[row])
    return Column.of(numbers)


def _parse_lists(name: str, cells: list[str], lines: np.ndarray) -> Column:
    """Cells such as [0.1, 0.2] or [0.1 0.2], which pandas writes for lists and arrays."""
    rows: list[list[str]] = []
    for cell, line in zip(cells, lines, strict=True):
        if not _LIST.fullmatch(cell):
            raise _not_a_number(name, cell, line)
        entries = re.sub(r"np\.\w+|[\[\]()]", "", cell)
        rows.append(
            [entry.strip() for entry in entries.rstrip(",").split("," if "," in cell else None)]
        )
        if len(rows[-1]) != len(rows[0]):
            raise CdsError(
                f"{name!r} has {len(rows[-1])} entries in line {line} but {len(rows[0])} in line "
                f"{lines[0]}. Every row needs the same number."
            )
    flat = [entry for row in rows for entry in row]
    column = _parse(name, flat, np.repeat(lines, len(rows[0])), ".", told=True)
    return Column.of(column.read().reshape(len(rows), len(rows[0])))


def settle(cells: np.ndarray, decimal: str | None) -> np.ndarray:
    """A stretch of a column as numbers if it can be read in one way only, and otherwise as text."""
    cells = np.strings.strip(cells)
    numbers = _numbers(cells)
    if numbers is None:
        return cells
    is_plain = numbers.dtype.kind == "i" or (decimal or _first_mark_shown(cells)) == "."
    return numbers if is_plain else cells


def _joined(stretches: dict[str, list[np.ndarray]]) -> Iterator[tuple[str, np.ndarray]]:
    """Whole columns, as text if any stretch is. Empties `stretches` to free their memory."""
    for name in list(stretches):
        pieces = stretches.pop(name)
        if any(piece.dtype == TEXT for piece in pieces):
            pieces = [piece.astype(TEXT) for piece in pieces]
        yield name, np.concatenate(pieces)


def to_columns(
    stretches: dict[str, list[np.ndarray]], lines: np.ndarray, delimiter: str, decimal: str | None
) -> dict[str, Column]:
    """Numbers where a column holds them. Other columns stay text, with the reason.

    A column's decimal mark is the one that its own cells show, or else that of all other columns.
    """
    columns: dict[str, Column] = {}
    unread: dict[str, np.ndarray] = {}
    marks: dict[str, str | None] = {}
    for name, cells in _joined(stretches):
        columns[name] = Column.of(cells)
        if cells.dtype == TEXT:
            unread[name], marks[name] = cells, _first_mark_shown(map(_tidy, cells))
        elif cells.dtype.kind == "f":
            marks[name] = "."

    shown = set(filter(None, marks.values())) or ({"."} if delimiter == "," else set())
    common = shown.pop() if len(shown) == 1 else None
    for name, cells in unread.items():
        try:
            if _LIST.fullmatch(cells[0]):
                columns[name] = _parse_lists(name, cells.tolist(), lines)
            else:
                mark = decimal or marks[name] or common
                columns[name] = _parse(name, list(map(_tidy, cells)), lines, mark, bool(decimal))
        except CdsError as error:
            columns[name] = Column.of(cells, problem=str(error))
    return columns
