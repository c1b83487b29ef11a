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
from pooled_bayes.errors import format_number, warn

# Ends the name of a covariate that was read from dates. Plots and tables then show dates again.
IN_DAYS = " (days since 1970-01-01)"
ORDERS = ("dmy", "mdy", "ymd")
# Codes of a year and a period in it: the period's name, its digits and its largest number.
PERIODS = {
    "yq": ("quarter", 1, 4),
    "ym": ("month", 2, 12),
    "yw": ("week", 2, 53),
    "yd": ("day", 3, 366),
}
# The weeks of the CDC's Morbidity and Mortality Weekly Report begin on Sundays, and not on Mondays.
CODES = (*PERIODS, "mmwr")

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i + 1 for i, name in enumerate(_MONTHS.split()) for n in (3, 4, 9)}
_TIME = re.compile(r"[t :](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(r"(\d{4})(?:-(\d\d)|(\d\d)(\d\d)|年(\d\d?)月(\d\d?)日)")
_LETTERED = (
    re.compile(r"(?P<y>\d{4})[-/ ]?(?P<kind>[wqm])(?:k|eek)? ?(?P<n>\d\d?)(?:-(?P<day>[1-7]))?"),
    re.compile(r"(?P<kind>[wq])(?:k|eek)? ?(?P<n>\d\d?)[-/, ]+(?P<y>\d{4})(?P<day>)"),
)
_CODE = re.compile(r"(\d{4})[-/ ]?(\d{1,3})")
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
    seconds = np.round(np.asarray(days, dtype=float) * 86400)
    return pd.to_datetime(seconds, unit="s").as_unit("s")


def format_x(value: float, name: str = "", span: float | None = None) -> str:
    """Write a point of the covariate `name`: as a date if it counts days, and a year in full.

    With `span`, the covariate's range, it is rounded to about a hundredth of that.

    >>> format_x(2017.43, span=15), format_x(3.217e-6, span=1e-5), format_x(19753.2, IN_DAYS, 90)
    ('2017.4', '3.2e-06', '2024-01-31')
    """
    if not math.isfinite(value):
        return str(value)
    if name.endswith(IN_DAYS) and abs(value) < 1e5:  # pandas 2 holds no dates beyond that
        timed = value % 1 != 0 and span is not None and span < 10
        return from_days([value])[0].strftime("%Y-%m-%d %H:%M" if timed else "%Y-%m-%d")
    if span:
        value = round(value, max(2 - math.floor(math.log10(span) + 1e-9), 0)) + 0.0
        return f"{value:.15g}"
    return format_number(value, 6)


def format_column(points: Floats, name: str) -> list[str]:
    """Write points of the covariate `name` with enough digits, or the time, to tell them apart."""
    distinct = np.unique(points)
    closest = float(np.diff(distinct).min()) if distinct.size > 1 else math.inf
    if name.endswith(IN_DAYS):
        return [format_x(point, name, 10 * closest) for point in points.tolist()]
    short = [format_x(point) for point in points.tolist()]
    return short if len(set(short)) == distinct.size else [f"{p:.15g}" for p in points.tolist()]


def round_points(low: float, high: float, count: int, name: str) -> Floats:
    """About `count` round values from `low` to `high`. Dates fall on the first of a month."""
    rough = (high - low) / count
    if name.endswith(IN_DAYS) and rough > 20:
        steps = np.array([1, 2, 3, 6, 12, 24, 60, 120, 240, 600])
        step = steps[np.argmin(np.abs(np.log(steps * 30.4 / rough)))]
        first, last = np.array([low, high]).astype(int).astype("M8[D]").astype("M8[M]").astype(int)
        months = np.arange(first, last + 1)
        days = months[months % step == 0].astype("M8[M]").astype("M8[D]").astype(float)
        if (within := days[(days >= low) & (days <= high)]).size > 1:
            return within
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    step = steps[np.argmin(np.abs(np.log(steps / rough)))]
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0


def name_points(points: Floats, name: str = "") -> str:
    """Name the first few points of the covariate `name`, for a message."""

    def written(point: float) -> str:
        if name.endswith(IN_DAYS) or abs(point) >= 1000:
            return format_x(point, name)
        return str(float(format_number(point, 6)))

    more = f" and {points.size - 5:,} more" if points.size > 5 else ""
    return ", ".join(map(written, points[:5].tolist())) + more


def describe_range(x: Floats, name: str) -> str:
    """Write "age, 20 to 65"."""
    ends = [float(x.min()), float(x.max())]
    span = ends[1] - ends[0]
    # Six digits tell the ends apart, unless they lie close together and far from zero.
    rounded = name.endswith(IN_DAYS) or span < 1e-3 * abs(ends[1])
    low, high = (format_x(end, name, span if rounded else None) for end in ends)
    return f"{name.removesuffix(IN_DAYS)}, {low} to {high}"


def warn_of_calendar_codes(name: str, numbers: Floats) -> None:
    """Warn of numbers such as 202152 and 202201, which leap at each new year."""
    sample = numbers[:100]
    if (sample % 1 > 0).any() or (sample < 19_000).any() or np.isnan(numbers).all():
        return
    codes = np.unique(numbers[~np.isnan(numbers)])
    if codes.size < 3 or (codes % 1 > 0).any():
        return
    for order, (period, digits, most) in PERIODS.items():
        year, within = np.divmod(codes, 10**digits)
        fits = (year >= 1900) & (year < 2100) & (within >= 1) & (within <= most)
        if fits.all() and year[0] < year[-1]:
            last = int(np.argmax(year > year[0]))
            warn(
                f"{name!r} looks like year-{period} codes, but was taken as numbers, so the step "
                f"from {codes[last - 1]:.0f} to {codes[last]:.0f} counts as "
                f"{codes[last] - codes[last - 1]:.0f}. Give dates, or read the table with "
                f'date_order="{order}".'
            )
            return


def read_dates(cells: Sequence[Any], order: str) -> Floats:
    """Each cell's days since 1970-01-01 if it is a date in this `order`, and NaN if it is not.

    The order matters only for all-numeric dates that do not begin with a four-digit year, and for
    the `CODES`, which stand for their first day. Weeks are those of ISO 8601 but under "mmwr".
    """
    days = {cell: _days(cell, order) for cell in set(filter(_is_text, cells))}
    each = [days[cell] if _is_text(cell) else _days(cell, order) for cell in cells]
    return np.array(each, dtype=float)


def _is_text(cell: object) -> bool:
    return isinstance(cell, str)


def count_codes(cells: Sequence[Any], order: str) -> int:
    """How many cells are dates in an order of `CODES`, with weeks by either calendar."""
    orders = [order, "mmwr"] if order == "yw" else [order]
    return int(np.isfinite([read_dates(cells, each) for each in orders]).any(axis=0).sum())


def week_of_mmwr_only(cells: Sequence[Any]) -> str | None:
    """The first cell that is a week 53 in the CDC's calendar and not in that of ISO 8601."""
    only = np.isnan(read_dates(cells, "yw")) & np.isfinite(read_dates(cells, "mmwr"))
    return fold(cells[int(only.argmax())]).removesuffix(".0") if only.any() else None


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
        if start := _period_start(text, order):
            return (start - _EPOCH.date()).days + within_day
        year, month, day = _parts(text, order if order in ORDERS else "ymd")
        return (dt.datetime(_full(year), month, day, tzinfo=dt.UTC) - _EPOCH).days + within_day
    except (ValueError, KeyError):
        return math.nan


def _period_start(text: str, order: str) -> dt.date | None:
    if found := _LETTERED[0].fullmatch(text) or _LETTERED[1].fullmatch(text):
        order = "mmwr" if (order, found["kind"]) == ("mmwr", "w") else f"y{found['kind']}"
        year, number, day = found["y"], int(found["n"]), found["day"]
    elif order in CODES and (found := _CODE.fullmatch(text)):
        year, number, day = found[1], int(found[2]), None
    else:
        return None
    if order == "yw":
        return dt.date.fromisocalendar(_full(year), number, int(day or 1))
    if order == "mmwr":
        # A week belongs to the year that has its Wednesday.
        first = dt.date(_full(year), 1, 1)
        wednesday = first + dt.timedelta((2 - first.weekday()) % 7 + 7 * (number - 1))
        if wednesday.year != first.year:
            raise ValueError(text)
        return wednesday + dt.timedelta(int(day or 1) - 4)
    if order == "yd":
        start = dt.date(_full(year), 1, 1) + dt.timedelta(number - 1)
        if start.year != int(year):
            raise ValueError(text)
        return start
    return dt.date(_full(year), number if order == "ym" else 3 * number - 2, int(day or 1))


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
