"""A response that is the sum of several analytes, some of which may lie beyond their limits."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.assays import PoolRows
from pooled_bayes.data.codes import ABOVE, BELOW, MEASURED
from pooled_bayes.data.suspicions import warn_of_missing_codes
from pooled_bayes.errors import InputError, warn

# In the name of a column that each analyte has one of, this stands for the analyte.
ANALYTE = "{}"
_MOST_NAMED = 4


class Analyte(NamedTuple):
    """Its column, and those of its flags and its detection limit."""

    response: str
    below_limit: str | None
    above_limit: str | None
    detection_limit: str | float | None

    @property
    def columns(self) -> list[str]:
        limit = [self.detection_limit] if isinstance(self.detection_limit, str) else []
        return [*(name for name in self[:3] if name is not None), *limit]


def sum_name(responses: Sequence[str]) -> str:
    """
    >>> sum_name(["dde", "ddt"]), sum_name(list("abcde"))
    ('dde + ddt', 'a + … + e (5 analytes)')
    """
    if len(responses) <= _MOST_NAMED:
        return " + ".join(responses)
    return f"{responses[0]} + … + {responses[-1]} ({len(responses)} analytes)"


def analytes_of(responses: Sequence[str], **limits: Any) -> list[Analyte]:
    """`limits` are the other fields of `Analyte`: for all responses, or a list with one each."""
    each = {name: _for_each(responses, name, given) for name, given in limits.items()}
    return [
        Analyte(response, **{name: own[k] for name, own in each.items()})
        for k, response in enumerate(responses)
    ]


def _for_each(responses: Sequence[str], argument: str, given: Any) -> list[Any]:
    if isinstance(given, str) and (len(responses) > 1 or ANALYTE in given):
        given = _expanded(responses, argument, given)
    if not isinstance(given, list | tuple):
        return [given] * len(responses)
    if len(given) != len(responses):
        raise InputError(
            f"`{argument}` lists {len(given)}, and the response has {len(responses)} analytes. "
            "Give one for each, in order, with None for an analyte that has none."
        )
    for response, column in zip(responses, map(str, given), strict=True):
        if not column.startswith(response) and column.startswith(tuple(responses)):
            raise InputError(
                f"`{argument}` gives {response!r} the column {column!r}, which is named after "
                "another analyte. List the columns in the formula's order, or rename that one."
            )
    return list(given)


def _expanded(responses: Sequence[str], argument: str, text: str) -> list[str | None]:
    if ANALYTE in text:
        return [text.replace(ANALYTE, response) for response in responses]
    if "," not in text:
        example = "_lod" if argument == "detection_limit" else "_flag"
        raise InputError(
            f"The column {text!r} cannot serve several analytes. List one for each in "
            f"`{argument}`, with commas between them, or write {ANALYTE} for the analyte, as in "
            f'"{ANALYTE}{example}".'
        )
    return [name.strip() or None for name in text.split(",")]


def read_sum(rows: PoolRows, analytes: Sequence[Analyte]) -> tuple[Floats, Floats, Floats]:
    """Each pool's value, its side as in `PoolRows.measured`, and a half-width.

    A part below its limit lies between zero and that limit. If others were measured, the sum lies
    in an interval, and its value is the middle.
    """
    values, sides = np.transpose([rows.measured(*analyte) for analyte in analytes], (1, 0, 2))
    if len(analytes) == 1:
        return values[0], sides[0], np.zeros(rows.labels.size)
    for analyte, own, side in zip(analytes, values, sides, strict=True):
        _check_part(analyte.response, own, side)
    high, hidden = values.sum(axis=0), np.sum(values * (sides == BELOW), axis=0)
    low, above = high - hidden, np.any(sides == ABOVE, axis=0)
    below = (hidden > 0) & (low <= 1e-12 * hidden) & ~above
    half_width = np.where(above | below, 0, hidden / 2)
    value = np.select([above, below], [low, high], high - half_width)
    return value, np.where(np.isnan(value), 0, ABOVE * above + BELOW * below), half_width


def warn_of_units(analytes: Sequence[Analyte], units: Mapping[str, str]) -> None:
    """Parts that are added, and their limits, must be in one unit."""
    columns = [name for each in analytes for name in (each.response, each.detection_limit)]
    by_unit = {units[name]: name for name in columns if isinstance(name, str) and units.get(name)}
    if len(by_unit) > 1:
        (unit, name), (other_unit, other) = list(by_unit.items())[:2]
        warn(
            f"{name!r} is in {unit}, but {other!r} is in {other_unit}. They are used as if they "
            "were in one unit. Take columns that are, or convert one."
        )


def _check_part(name: str, values: Floats, side: Floats) -> None:
    measured, limits = values[(side == MEASURED) & ~np.isnan(values)], values[side == BELOW]
    warn_of_missing_codes(name, measured)
    if not np.all(limits > 0):
        raise InputError(
            f"{name!r} is flagged as below its limit where it is blank, zero or negative, so the "
            "sum has no upper bound. Give the limits in `detection_limit`."
        )
    if limits.size and np.sum(measured < limits.min()) > max(measured.size / 2, 5):
        warn(
            f"Most measured values of {name!r} lie below its lowest detection limit, "
            f"{limits.min():g}. Check that the limits are its own, and in its units."
        )
