"""Dates and times as seconds, so that they can order steps. Arrow parses those that are text."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cds_jax.data.readers.log import Locate
from cds_jax.errors import CdsError

_DATES = (
    *("", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y-%m-%d", "%Y/%m/%d"),
    *("%Y.%m.%d", "%d-%b-%Y", "%d %b %Y", "%b %d %Y"),
)
_TIMES = ("%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "%H:%M:%S %z", "")
_FORMATS = [f"{date} {time}".strip() for date in _DATES for time in _TIMES if date or time]
_FRACTION = r"(?P<second>:\d\d)[.,](?P<digits>\d+)"


def _readings(cells: pa.Array, date_format: str | None) -> list[np.ndarray]:
    """The seconds in each format that fits the first cell, with NaN where it does not fit."""
    for zone in () if date_format else (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            return [_seconds(cells.cast(pa.timestamp("ns", zone)).to_numpy())]
    # strptime knows no fractions of a second.
    digits = pc.struct_field(pc.extract_regex(cells, _FRACTION), "digits").fill_null("0")
    fractions = digits.cast("float64").to_numpy() / 10.0 ** pc.utf8_length(digits).to_numpy()
    cells = pc.replace_substring_regex(cells, _FRACTION, r"\1")
    if not date_format:
        cells = pc.replace_substring_regex(cells, r"(\d)[T,]| (UTC|GMT)$|^$", r"\1 ")
        cells = pc.utf8_trim_whitespace(cells)
    # The caller's format may span a column of dates and one of times.
    whole = (date_format or "").replace(".%f", "")
    formats = [whole, *whole.split(" ", 1)] if whole else _FORMATS
    fitting = [
        form
        for form in dict.fromkeys(formats)
        if pc.strptime(cells[:1], form, "s", True)[0].is_valid
    ]
    parsed = (
        pc.strptime(cells, form, "s", True).to_numpy(zero_copy_only=False) for form in fitting
    )
    return [_seconds(times) + fractions for times in parsed]


def _seconds(times: np.ndarray) -> np.ndarray:
    """Counted from the first midnight, so that float64 keeps their small steps."""
    if times.dtype.kind == "M":
        times = times - times[np.argmin(np.isnat(times))].astype("datetime64[D]")
    return times / np.timedelta64(1, "s")


def _from_text(cells: pa.Array, locate: Locate, date_format: str | None) -> np.ndarray:
    """Raises ValueError with the cell that is at fault."""
    readings = _readings(cells, date_format)
    # Of two readings that agree on the order, the longer one has gaps of a month between days.
    complete = sorted((times for times in readings if not np.isnan(times).any()), key=np.ptp)
    if not complete:
        row = max((int(np.argmax(np.isnan(times))) for times in readings), default=0)
        found = f"{cells[row].as_py()!r:.40} in {locate(row)}"
        raise ValueError(f"{found}, but all times need one known format")
    if len({np.argsort(times, kind="stable").tobytes() for times in complete}) > 1:
        raise ValueError(
            f"{cells[0].as_py()!r} in {locate(0)}, which is ambiguous: the order of the rows "
            "depends on whether the day or the month comes first"
        )
    return complete[0]


def as_seconds(
    role: str, name: str, values: np.ndarray, at: Locate, form: str | None
) -> np.ndarray:
    """A column of dates or times in seconds. Numbers keep their units."""
    if role == "date" and values.dtype.kind in "iu" and 1900 <= values.min() // 10**4 <= 2200:
        values, form = values.astype("T"), "%Y%m%d"
    if values.dtype.kind in "biuf":
        # Nanoseconds since 1970 do not fit float64.
        return (values - values.min() if values.max() > 2**53 else values).astype(np.float64)
    if values.dtype.kind in "Mm":
        return _seconds(values)
    try:
        cells = pa.array(values.astype("T").tolist(), pa.large_string())
        return _from_text(pc.utf8_trim_whitespace(cells), at, form)
    except ValueError as error:
        raise CdsError(
            f"{name!r} is {error}. Pass its date_format, such as '%d/%m/%Y %H:%M', or ignore it "
            f"with keys={{{role!r}: None}}."
        ) from error
