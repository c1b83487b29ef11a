"""Dates as a covariate: read in any usual spelling, and counted in days."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats
from pooled_bayes.data.labels import fold

# Ends the name of a covariate that was read from dates. Plots and tables then show dates again.
IN_DAYS = " (days since 1970-01-01)"
ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i + 1 for i, name in enumerate(_MONTHS.split()) for n in (3, 4, 9)}
_TIME = re.compile(r"[t :](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(r"(\d{4})(?:-(\d\d)|(\d\d)(\d\d)|年(\d\d?)月(\d\d?)日)")
_NAMED = (
    re.compile(r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[a-z]+)[-/., ]*(?P<y>\d\d|\d{4})"),
    re.compile(r"(?P<m>[a-z]+)[-/. ]*(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d\d|\d{4})"),
    re.compile(r"(?P<y>\d{4})[-/. ]*(?P<m>[a-z]+)[-/. ]*(?P<d>\d\d?)"),
    re.compile(r"(?P<m>[a-z]+)[-/. ]*(?P<y>\d{4})(?P<d>)"),
)


def to_days(moments: Any) -> Floats:
    """Days since 1970-01-01 of dates, times or ISO strings. Times with a zone are taken in UTC."""
    stamps = pd.DatetimeIndex(pd.to_datetime(moments, utc=True, format="ISO8601")).tz_localize(None)
    return (stamps.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def as_numbers(points: Any) -> Floats:
    """Numbers as they are, and dates or ISO strings as their days since 1970-01-01."""
    given = np.array(points, ndmin=1)
    first = given.flat[0] if given.size else None
    iso = isinstance(first, str) and re.match(r"\d{4}-\d\d", first)
    if iso or isinstance(first, dt.date | np.datetime64):
        return to_days(given.ravel()).reshape(given.shape)
    return given.astype(float)


def from_days(days: Any) -> pd.DatetimeIndex:
    """The moments, to the second, that `to_days` counts as `days`."""
    return pd.to_datetime(np.round(np.asarray(days, dtype=float) * 86400), unit="s")


def read_dates(cells: Sequence[Any], order: str) -> Floats:
    """Each cell's days since 1970-01-01 if it is a date in this `order`, and NaN if it is not.

    The order matters only for all-numeric dates that do not begin with a four-digit year.
    """
    return np.array([_days(cell, order) for cell in cells], dtype=float)


def possible_orders(cells: Sequence[Any]) -> list[str]:
    """The orders that the cells' spelling leaves open. None are if no cell depends on one."""
    found = [_NUMERIC.match(fold(cell)) for cell in cells if isinstance(cell, str)]
    open_ones = [date for date in found if date and len(date[1]) <= 2]
    # 24-01-31 may begin with its year. Nobody writes that with slashes or dots.
    dashed = any(date[2] == "-" and len(date[4]) <= 2 for date in open_ones)
    return list(ORDERS[: 3 if dashed else 2]) if open_ones else []


def has_short_year(cell: object) -> bool:
    """Whether a date's century has to be guessed."""
    return isinstance(cell, str) and not re.search(r"\d{4}", _TIME.sub("", fold(cell)))


def _days(cell: object, order: str) -> float:
    if isinstance(cell, dt.datetime):
        moment = cell if cell.tzinfo else cell.replace(tzinfo=dt.UTC)
        return moment.timestamp() / 86400
    text, within_day = fold(cell).removesuffix(".0"), 0.0
    try:
        if time := _TIME.search(text):
            text, within_day = text[: time.start()].rstrip(", "), _seconds(*time.groups()) / 86400
        year, month, day = _parts(text, order)
        return (dt.datetime(_full(year), month, day, tzinfo=dt.UTC) - _EPOCH).days + within_day
    except (ValueError, KeyError):
        return math.nan


def _parts(text: str, order: str) -> tuple[str, int, int]:
    if found := _NUMERIC.fullmatch(text):
        part = dict(zip("ymd" if len(found[1]) > 2 else order, found.group(1, 3, 4), strict=True))
        return part["y"], int(part["m"]), int(part["d"])
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, *_ = [part for part in found.groups() if part] + ["1"]
        return year, int(month), int(day)
    for spelling in _NAMED:
        if found := spelling.fullmatch(text):
            return found["y"], _MONTH[found["m"]], int(found["d"] or 1)
    raise ValueError(text)


def _full(year: str) -> int:
    """A two-digit year is the latest such year that is not after the next one."""
    if len(year) == 2:
        latest = dt.date.today().year + 1
        return latest - (latest - int(year)) % 100
    if not 1700 <= int(year) < 2200:
        raise ValueError(year)
    return int(year)


def _seconds(
    hour: str, minute: str, second: str | None, half: str | None, zone: str | None
) -> float:
    clock = dt.time(int(hour), int(minute))
    hours = clock.hour % 12 + 12 * (half == "pm") if half else clock.hour
    offset = 0
    if zone and zone[0] in "+-":
        offset = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[-2:]))
    return 60 * (60 * hours + clock.minute - offset) + float(second or 0)
