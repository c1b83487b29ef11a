"""How SAS, SPSS and Stata count dates. Each stores a number, and only its format says so."""

import re
from typing import Any

import numpy as np
import pandas as pd

_DAY = 86400
# The formats of moments and of dates, with the seconds in the unit that each counts from 1960.
_SAS_UNITS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|(E|B|IS)8601(DT|DZ|DN|DX|LX)|"
    r"NLDATM\w*|[A-Z]{3}DFDT": 1,
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|"
    r"(YYMMDD|MMDDYY|DDMMYY|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|WEEKDA(TE|TX|Y)|(YY)?WEEK[UVW]|"
    r"WORDDAT[EX]|(E|B|IS)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|"
    r"MINGUO|NENGO|H(EB)?DATE": _DAY,
}
_SPSS_DATES = r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"
_FROM_1960_TO_1970, _FROM_1582_TO_1970 = 3653 * _DAY, 141_428 * _DAY
# The months in a step of Stata's monthly, quarterly and half-yearly dates.
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def moments(seconds: Any) -> Any:
    """Seconds since 1970 as dates, with NaT for NaN."""
    return np.round(np.ma.filled(np.ma.array(seconds, dtype=float), np.nan) * 1e3).astype("M8[ms]")


def month_starts(months: Any) -> Any:
    """Months since January 1970 as their first days, with NaT for NaN."""
    return np.round(np.asarray(months, dtype=float)).astype("M8[M]").astype("M8[ms]")


def _name(style: str | None) -> str:
    """A format without its width and decimals."""
    return re.sub(r"\d*\.?\d*$", "", (style or "").strip().upper())


def sas_dates(column: "pd.Series[Any]", style: str | None) -> Any:
    """A column of numbers as dates, if its SAS format is one for dates."""
    for styles, unit in _SAS_UNITS.items():
        if column.dtype.kind in "fi" and re.fullmatch(styles, _name(style)):
            return moments(column * unit - _FROM_1960_TO_1970)
    return column


def spss_dates(column: "pd.Series[Any]", style: str | None) -> Any:
    """Likewise for SPSS, which counts seconds from 14 October 1582."""
    dated = column.dtype.kind in "fi" and re.fullmatch(_SPSS_DATES, _name(style))
    return moments(column - _FROM_1582_TO_1970) if dated else column


def stata_dates(column: "pd.Series[Any]", style: str) -> Any:
    """Likewise for Stata, which counts from 1960. The leap seconds of %tC are not taken off."""
    found = re.match(r"%-?(?:t([cCdwmqhy])|d)", style)
    if not found or column.dtype.kind not in "fi":
        return column
    unit, count = found[1] or "d", column.to_numpy(dtype=float)
    if unit in _STATA_MONTHS:
        return month_starts(count * _STATA_MONTHS[unit] - 120)
    if unit == "y":
        return month_starts(12 * (count - 1970))
    if unit == "w":  # every year has 52 weeks, of which the last is longer
        new_year = month_starts(12 * (count // 52 - 10))
        return new_year + (7 * (count % 52)).astype("m8[D]")
    return moments(count * (_DAY if unit == "d" else 1e-3) - _FROM_1960_TO_1970)
