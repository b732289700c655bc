"""CSV as people save it. This finds the header and the rows of data, and Arrow parses them."""

import collections
import contextlib
import csv
import functools
import io
import pathlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cds_jax.data.readers.arrow import to_numpy
from cds_jax.data.readers.csv_numbers import decimal_mark, text_column
from cds_jax.data.readers.log import MAX_COLUMNS, Column, Log, check_limits
from cds_jax.data.readers.names import is_known
from cds_jax.data.readers.options import Options, columns_in
from cds_jax.data.readers.words import plain
from cds_jax.errors import CdsError

MAX_LINE = 1 << 20
_HEADER_LINES = 50
_LONG_LINE = f"a line may have at most {MAX_LINE:,} characters"


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_header(top: list[str], options: Options) -> tuple[int, str]:
    """The line and the delimiter that give the most column names; earlier lines are a title."""
    chosen = set(map(plain, columns_in(options.keys)))

    def score(place: tuple[int, str]) -> tuple[int, int]:
        names = list(filter(None, _cells(top[place[0]][:10_000], place[1])))
        known = sum(is_known(name, chosen) for name in names[:200])
        return (known, len(names)) if len(names) > 1 else (0, 0)

    # Numbers with decimal commas make wide rows, so only lines with letters count.
    lines = [i for i, line in enumerate(top[:_HEADER_LINES]) if re.search(r"[^\W\d]", line)]
    # Spaces come last, because they also cut a title into words.
    for delimiters in [options.delimiter] if options.delimiter else [",;\t|", " "]:
        best = max(((i, d) for i in lines for d in delimiters), key=score, default=None)
        if best and score(best)[delimiters != " "]:
            return best
    raise CdsError(
        f"found no header in its first {_HEADER_LINES} lines. A table needs a line of column "
        "names such as obs_0,obs_1,action,reward. For an unusual separator, pass delimiter."
    )


def _parse(
    path: pathlib.Path, encoding: str, start: int, width: int, delimiter: str, decimal: str
) -> tuple[pa.Table, np.ndarray]:
    """The rows after line `start`, and the line of each."""
    skipped: dict[int, arrow_csv.InvalidRow] = {}
    source: pathlib.Path | pa.Buffer = path

    def skip(row: arrow_csv.InvalidRow) -> str:
        skipped[row.number] = row
        is_empty = not row.text.strip(f'{delimiter} \t"\x1a\ufeff')
        return "skip" if is_empty or row.text.lstrip().startswith(("#", "```")) else "error"

    if delimiter == " ":  # Arrow would find an empty cell between any two spaces.
        squeezed = re.sub(r"(?m)^ +| +$|(?<= ) +", "", path.read_text(encoding))
        source, encoding = pa.py_buffer(squeezed.encode()), "utf-8"
    names, encoding = list(map(str, range(width))), encoding.removesuffix("-sig")
    rows = arrow_csv.ReadOptions(
        block_size=MAX_LINE, skip_rows=start, column_names=names, encoding=encoding
    )
    parse = arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)
    convert = arrow_csv.ConvertOptions(decimal_point=decimal)

    def read(reader: Callable[..., Any]) -> Any:
        return reader(pa.input_stream(source, compression=None), rows, parse, convert)

    # A regular file keeps the types of its first block, which halves the time and the memory.
    with contextlib.suppress(pa.ArrowInvalid):
        with read(arrow_csv.open_csv) as stream:
            convert.column_types = stream.schema
        table = read(arrow_csv.read_csv)
        return table, np.arange(len(table)) + start + 1
    # Threads do not tell the line of a faulty row.
    rows.use_threads, parse.invalid_row_handler, convert.column_types = False, skip, {}
    parse.newlines_in_values = True  # It is slower, and matters only at the end of a block.
    try:
        table = read(arrow_csv.read_csv)
    except pa.ArrowInvalid as error:
        if not skipped or skip(row := skipped[max(skipped)]) == "skip":
            cause = str(error).partition(" (")[0][:80]
            raise CdsError(f"it is no CSV ({cause}). Close each quote; {_LONG_LINE}.") from error
        hint = " Decimal commas need quotes or another delimiter." * (row.actual_columns > width)
        raise CdsError(
            f"line {row.number}, which starts with {row.text!r:.30}, has {row.actual_columns} of "
            f"{width} cells. Mend or remove the line.{hint}"
        ) from error
    lines = np.arange(len(table) + len(skipped)) + start + 1
    return table, np.delete(lines, np.array(list(skipped), int) - start - 1)


def _data_rows(table: pa.Table, header: list[str], delimiter: str, lines: np.ndarray) -> np.ndarray:
    """False on empty rows and on repeats of the header, which joined files have."""
    empty, repeats = np.ones(len(table), bool), np.ones(len(table), bool)
    for name, column in zip(header, table.columns, strict=True):
        if column.type != pa.string():
            empty &= np.asarray(column.is_null()) if column.null_count else False
            repeats &= not name
            continue
        text = pc.utf8_trim(column, ' \t"\ufeff')
        empty &= np.asarray(pc.equal(text, ""))
        repeats &= np.asarray(pc.equal(text, name))
        swallowed = rf"^[^\[(][^\n]*\n([^\n]*{re.escape(delimiter)}){{{min(len(header) - 1, 9)}}}"
        if (row := pc.index(pc.match_substring_regex(text, swallowed), True).as_py()) >= 0:
            raise CdsError(f"line {lines[row]} opens a quote that it does not close. Mend it.")
    return ~(empty | repeats)


def _read(path: pathlib.Path, encoding: str, options: Options) -> Log:
    with open(path, encoding=encoding) as file:
        top = io.StringIO(file.read(3 * MAX_LINE)).readlines()[:300]
    if max(map(len, top), default=0) > MAX_LINE:
        check_limits(columns=max(map(top[0].count, ",;\t|")))
        raise CdsError(f"line {np.argmax(list(map(len, top))) + 1} is too long: {_LONG_LINE}.")
    start, delimiter = _find_header(top, options)
    header = _cells(top[start].lstrip("\ufeff"), delimiter)
    check_limits(columns=len(header))
    if delimiter == " " and header[0] == "#":  # np.savetxt
        del header[0]
    rows = [row for line in top[start + 1 :] if any(row := _cells(line, delimiter))]
    if not rows:
        raise CdsError("it has a header but no rows.")
    # Either the header or the rows may end on spare delimiters.
    width = len(rows[0])
    if not any(header[width:] + rows[0][len(header) :]) and width <= MAX_COLUMNS:
        header = (header + [""] * width)[:width]

    decimal = options.decimal or decimal_mark(rows, delimiter)
    table, lines = _parse(path, encoding, start + 1, len(header), delimiter, decimal)
    if not (is_data := _data_rows(table, header, delimiter, lines)).all():
        table, lines = table.filter(is_data), lines[is_data]
    names, columns = [name.removeprefix("#").strip() for name in header], {}
    counts = collections.Counter(names)
    for name, cells in zip(names, table.columns, strict=True):
        if counts[name] > 1:
            columns[name] = Column.refused(
                f"{counts[name]} columns are named {name!r}. Rename them."
            )
        elif cells.type == pa.binary():
            columns[name] = Column.refused(f"{name!r} is not {encoding} text. Pass encoding=.")
        elif cells.type == pa.string():
            columns[name] = text_column(name, cells, lines, decimal, bool(options.decimal))
        else:
            read = functools.partial(lambda n, c: to_numpy(n, c.combine_chunks()), name, cells)
            columns[name] = Column((len(cells),), to_numpy(name, cells[:1].chunk(0)).dtype, read)
    columns.pop("", None)
    return Log({"": columns}, is_table=True, is_text=True, locate=lambda row: f"line {lines[row]}")


def read_csv(path: pathlib.Path, encoding: str, options: Options) -> Log:
    options.check_size(path.stat().st_size)
    try:
        return _read(path, encoding, options)
    except (UnicodeError, LookupError) as error:
        raise CdsError(
            f"it is not {encoding} text ({error}). Save it as UTF-8, or pass its encoding, such as "
            "encoding='cp1252'."
        ) from error
    except csv.Error as error:
        raise CdsError(f"it is no CSV ({error}). Look for an unclosed quote.") from error
