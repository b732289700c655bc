"""CSV as people save it: finds the encoding, the delimiter and the header, and cuts out cells."""

import codecs
import collections
import csv
import itertools
import pathlib
from collections.abc import Iterable, Iterator

import numpy as np

from cds_jax.data.readers.csv_cells import TEXT, settle, to_columns
from cds_jax.data.readers.log import Column, Log, Options
from cds_jax.data.readers.names import is_known
from cds_jax.errors import CdsError

# UTF-32 goes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 50
_CHUNK_ROWS = 4096


def unicode_encoding(head: bytes) -> str:
    """The form of Unicode that a file's first bytes show, by a mark or by their zeros."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"


def _lines(path: pathlib.Path, encoding: str) -> Iterator[str]:
    # Joined files have a byte-order mark at each seam, and DOS ends a file with Ctrl-Z.
    with open(path, encoding=encoding) as file:
        for line in file:
            yield line.strip("\ufeff\x1a")


def _records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the line on which it starts."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CdsError(f"line {line} is no CSV ({error}). Look for an unclosed quote.") from error


def _find_header(top: list[str], options: Options) -> tuple[int, str]:
    """The line and the delimiter that give the most column names; earlier lines are a title."""

    def score(line: str, delimiter: str) -> tuple[int, int]:
        cells = next(_records([line[:100_000]], delimiter), (0, [""]))[1]
        names = [cell.strip() for cell in cells if cell.strip()]
        known = sum(is_known(name, options.keys) for name in names[:200])
        return (known, len(names)) if len(names) > 1 else (0, 0)

    # Spaces come last, because they also cut a title into words.
    for delimiters in [options.delimiter] if options.delimiter else [_DELIMITERS, " "]:
        scores = {(i, d): score(line, d) for i, line in enumerate(top) for d in delimiters}
        # Numbers with decimal commas make wide rows, so only names count as a header.
        scores = {(i, d): s for (i, d), s in scores.items() if any(map(str.isalpha, top[i]))}
        best = max(scores, key=scores.__getitem__, default=None)
        if best is not None and scores[best][1] and (scores[best][0] or delimiters != " "):
            return best
    raise CdsError(
        f"found no header in its first {_HEADER_SEARCH_LINES} lines. A table needs a line of "
        "column names such as obs_0,obs_1,action,reward. For an unusual separator, pass delimiter."
    )


def _rows(
    records: Iterable[tuple[int, list[str]]], header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """The rows of data, each exactly as wide as the header."""
    for line, cells in records:
        first = cells[0].strip()
        if first == header[0] and [cell.strip() for cell in cells[: len(header)]] == header:
            continue
        if first.startswith(("#", "```")) and len(cells) < len(header):
            continue
        if len(cells) < len(header) or any(map(str.strip, cells[len(header) :])):
            hint = " Decimal commas need quotes or another delimiter." * (len(cells) > len(header))
            raise CdsError(
                f"line {line}, which starts with {first!r:.30}, has {len(cells)} of "
                f"{len(header)} cells. Mend or remove the line.{hint}"
            )
        yield line, cells[: len(header)]


def _read(path: pathlib.Path, encoding: str, options: Options, notes: list[str]) -> Log:
    top = list(itertools.islice(_lines(path, encoding), _HEADER_SEARCH_LINES))
    start, delimiter = _find_header(top, options)
    # A title's quotes need not pair up, so the parser never sees it.
    body = itertools.chain([""] * start, itertools.islice(_lines(path, encoding), start, None))
    records = _records(body, delimiter)
    header = [name.strip() for name in next(records)[1]]
    while not header[-1]:
        header.pop()
    if delimiter == " " and header[0] == "#":  # np.savetxt
        del header[0]

    names = [name.removeprefix("#").strip() for name in header]
    places = {name: index for index, name in enumerate(names) if name}
    stretches: dict[str, list[np.ndarray]] = {name: [] for name in places}
    line_stretches = []
    rows = _rows(records, header)
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        line_stretches.append(np.array([line for line, _ in chunk]))
        cells = np.array([cells for _, cells in chunk], TEXT)
        for name, index in places.items():
            stretches[name].append(settle(cells[:, index], options.decimal))
    if not line_stretches:
        raise CdsError("it has a header but no rows.")

    lines = np.concatenate(line_stretches)
    columns = to_columns(stretches, lines, delimiter, options.decimal)
    for name, count in collections.Counter(filter(None, names)).items():
        if count > 1:
            columns[name] = Column.refused(f"{count} columns are named {name!r}. Rename them.")
    return Log({"": columns}, tuple(notes), is_table=True, lines=lines)


def read_csv(path: pathlib.Path, head: bytes, options: Options) -> Log:
    if options.decimal not in (None, ".", ","):
        raise CdsError(f"decimal is {options.decimal!r}. Pass '.' or ','.")
    if options.delimiter is not None and (
        len(options.delimiter) != 1 or options.delimiter in '"\n'
    ):
        raise CdsError(f"delimiter is {options.delimiter!r}. Pass one character, such as ';'.")
    options.check_size(path.stat().st_size)
    encoding = options.encoding or unicode_encoding(head)
    try:
        "".encode(encoding)
    except LookupError as error:
        raise CdsError(f"there is no encoding {encoding!r}. Try 'cp1252' or 'utf-8'.") from error
    try:
        return _read(path, encoding, options, [])
    except UnicodeError as error:
        if options.encoding or encoding != "utf-8":
            raise CdsError(f"it is not {encoding} text ({error}). Pass its encoding.") from error
    # The usual code pages agree on digits and delimiters, so only names can come out wrong.
    note = (
        "The text is not UTF-8 and was read as Latin-1. Numbers are the same either way; if names "
        "look wrong, pass the encoding, such as encoding='cp1252'."
    )
    return _read(path, "latin-1", options, [note])
