"""Dates and times as seconds, so that they can order steps. Ambiguous dates are refused."""

import datetime
import re
from collections.abc import Callable

import numpy as np

from cds_jax.data.readers.log import Column
from cds_jax.errors import CdsError

TIME_KINDS = "MmUST"

_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:(?:T|,?\s+)(.+))?", re.IGNORECASE)
_TIME = re.compile(
    r"(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*(?:([AP])M)?\s*(Z|UTC|GMT|[+-][\d:]+)?",
    re.IGNORECASE,
)
_ISO = "Write dates as in ISO 8601, such as 2024-02-01T13:30:00Z"


def _iso_time(text: str) -> str:
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(text)
    hour, rest, half, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    return f"{hours:02d}{rest}{'Z' if zone.isalpha() else zone}"


def _parse(cell: str, is_day_first: bool) -> datetime.datetime:
    """Raises ValueError for anything but a date with a full year, a time of day, or both."""
    try:
        return datetime.datetime.fromisoformat(cell)
    except ValueError:
        match = _DATE.fullmatch(cell)
    if not match:
        return datetime.datetime.fromisoformat(f"1970-01-01T{_iso_time(cell)}")
    first, _, second, third, time = match.groups("0:00")
    if len(first) == 4:
        year, month, day = first, second, third
    else:
        year, month, day = (third, second, first) if is_day_first else (third, first, second)
    return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{_iso_time(time)}")


def _seconds(cells: np.ndarray, is_day_first: bool) -> tuple[np.ndarray, str]:
    """The seconds of the cells before the first that cannot be read, and what is wrong with it."""
    seconds, origin = np.empty(len(cells)), datetime.datetime.min
    for row, cell in enumerate(cells):
        try:
            moment = _parse(cell.strip(), is_day_first)
            origin = origin if row else moment
            seconds[row] = (moment - origin).total_seconds()
        except ValueError:
            return seconds[:row], "where a number, a date or a time is needed"
        except TypeError:
            return seconds[:row], "but only some of the times have a time zone"
    return seconds, ""


def _from_text(name: str, cells: np.ndarray, locate: Callable[[int], str]) -> np.ndarray:
    readings = [_seconds(cells, is_day_first=True)]
    if (date := _DATE.fullmatch(cells[0].strip())) and len(date[1]) < 4:
        readings.append(_seconds(cells, is_day_first=False))
    complete = [seconds for seconds, fault in readings if not fault]
    if not complete:
        read, fault = max(readings, key=lambda reading: len(reading[0]))
        found = f"{str(cells[len(read)])!r:.40} in {locate(len(read))}"
        raise CdsError(f"{name!r} is {found}, {fault}. {_ISO}, or pass keys={{'step': None}}.")
    if len(complete) > 1:
        for row, cell in enumerate(cells):
            if _parse(cell.strip(), True) != _parse(cell.strip(), False):
                raise CdsError(
                    f"{name!r} is {str(cell)!r} in {locate(row)}, which is ambiguous: the day or "
                    f"the month may come first. {_ISO}."
                )
    return complete[0]


def _to_seconds(name: str, values: np.ndarray, locate: Callable[[int], str]) -> np.ndarray:
    if values.dtype.kind == "S":
        values = np.strings.decode(values, "latin-1")
    if values.dtype.kind in "UT":
        seconds = _from_text(name, values, locate)
        return seconds - seconds.min()
    if np.isnat(values).all():
        return np.full(len(values), np.nan)
    # Months and years have no fixed length, and are converted by way of days.
    if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        values = values.astype("datetime64[D]")
    return (values - values[~np.isnat(values)].min()) / np.timedelta64(1, "s")


def as_seconds(name: str, column: Column, locate: Callable[[int], str]) -> Column:
    """A column of dates or times as the seconds since its earliest. Others pass through."""
    if column.dtype.kind not in TIME_KINDS or column.width != 1:
        return column
    return Column(
        column.shape[:1],
        np.dtype(np.float64),
        lambda: _to_seconds(name, column.read().reshape(-1), locate),
    )
