"""Columns of a CSV file that Arrow leaves as text: flags in words, grouped digits and lists."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cds_jax.data.readers.arrow import to_column, to_numpy
from cds_jax.data.readers.log import Column
from cds_jax.errors import CdsError

# Spreadsheets write flags in the language of their user.
_TRUE = "true|t|yes|y|wahr|vrai|verdadero|vero|waar"
_FALSE = "false|f|no|n|falsch|faux|falso|onwaar"
_NUMBER = r"(?i)^([+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan))?$"
# Both readings fit these: a decimal mark before three digits, or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = re.compile(r"\W?(?:\d{1,3}(?:\W\d{3})+|\d*)([.,])\d+(?:[eE][+-]?\d+)?")


def decimal_mark(rows: Sequence[Sequence[str]], delimiter: str) -> str:
    """The mark that most of these first cells show."""
    cells = list(itertools.islice(itertools.chain(*rows), 50_000))
    doubtful = set(filter(_AMBIGUOUS.fullmatch, cells))
    marks = [m[1] for cell in cells if cell not in doubtful and (m := _FRACTION.fullmatch(cell))]
    if doubtful and not marks and delimiter != ",":
        raise CdsError(
            f"{min(doubtful)!r} may have a decimal mark or a thousands separator. "
            "Pass decimal='.' or decimal=','."
        )
    return max(".,", key=marks.count)


def _replace(cells: pa.Array, *changes: tuple[str, str]) -> pa.Array:
    for pattern, replacement in changes:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _plain(cells: pa.Array, decimal: str, is_told: bool) -> pa.Array:
    """In the notation that Arrow reads. 1.234 is a thousand only if the mark is beyond doubt."""
    group = "[,]" if decimal == "." else "[.]"
    if is_told or pc.any(pc.match_substring_regex(cells, rf"{group}\d{{3}}[{decimal}]")).as_py():
        is_grouped = pc.match_substring_regex(cells, rf"^\W?\d{{1,3}}({group}\d{{3}})+(\D|$)")
        cells = pc.if_else(is_grouped, _replace(cells, (group, "")), cells)
    return _replace(
        cells,
        (f"(?i)^({_TRUE})$", "1"),
        (f"(?i)^({_FALSE})$", "0"),
        ("[\N{MINUS SIGN}\N{EN DASH}]", "-"),
        ("[\\pZ'\N{RIGHT SINGLE QUOTATION MARK}](\\d{3})\\b", r"\1"),
        (group, "?"),
        (",", "."),
    )


def text_column(
    name: str, text: pa.ChunkedArray, lines: np.ndarray, mark: str, told: bool
) -> Column:
    """Numbers if every cell is one. Otherwise it stays text, with the reason."""
    cells = pc.utf8_trim(text.cast(pa.large_string()).combine_chunks(), ' \t\xa0"')
    first = str(pc.max(cells[:2]))
    if first.startswith("[") or re.match(r"\(.*,\s", first):  # pandas writes lists and arrays so.
        entries = _replace(cells, (r"np\.\w+|[\[\](),]", " "), (r"^\s+|\s+$", ""))
        entries = pc.if_else(pc.equal(entries, ""), None, entries)
        try:
            return to_column(name, pc.utf8_split_whitespace(entries).cast(pa.list_(pa.float64())))
        except pa.ArrowInvalid as error:
            return Column.refused(f"{name!r} holds lists that are not all numbers ({error}).")
    # A column of words shows itself in its first rows, and is spared the work.
    for rows in (cells[:100], cells):
        plain = _plain(rows, mark, told)
        if (row := pc.index(pc.match_substring_regex(plain, _NUMBER), False).as_py()) >= 0:
            has_mark = re.fullmatch(r"\W?\d*[.,][\d.,]+", cell := cells[row].as_py())
            hint = f" The decimal mark was taken as {mark!r}; decimal= states it." * bool(has_mark)
            problem = (
                f"{name!r} is {cell!r:.40} in line {lines[row]}, where a number is needed. "
                f"Mend or remove the line.{hint}"
            )
            return Column((len(cells),), np.dtype("T"), lambda: to_numpy(name, cells), problem)
    return to_column(name, pc.if_else(pc.equal(plain, ""), None, plain).cast(pa.float64()))
