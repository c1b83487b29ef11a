"""The week, month or year that a date lies in, as a label that sorts in order."""

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import from_days

# A week's first day, counted from Thursday 1970-01-01. Its year is that of its fourth day.
_WEEKS = {"iso_week": 4, "mmwr_week": 3}
_FORMATS = {"month": "%Y-%m", "year": "%Y"}
PERIODS = ("week", *_FORMATS, *_WEEKS)


def period_labels(days: Floats, period: str) -> pd.Categorical:
    """Such as "2013-W31", "2013-08" and "2013". A plain "week" is that of ISO 8601.

    >>> list(period_labels(np.array([18629.0, 18630.0, 18631.0]), "mmwr_week"))
    ['2020-W53', '2021-W01', '2021-W01']
    """
    distinct, place = np.unique(np.floor(days), return_inverse=True)
    if period in _FORMATS:
        labels = list(from_days(distinct).strftime(_FORMATS[period]))
    else:
        first = _WEEKS.get(period, _WEEKS["iso_week"])
        middle = from_days(distinct - (distinct - first) % 7 + 3)
        labels = [f"{day.year}-W{(day.day_of_year + 6) // 7:02}" for day in middle]
    return pd.Categorical(np.array(labels)[place], ordered=True)
