"""The extract that comes with the package: three analytes in all six cycles.

The data are from the National Center for Health Statistics, and are a work of the US government.
To write the file again from the CDC's transport files, which are downloaded unless a folder is
named, run ``python -m pooled_bayes.data.nhanes.write_extract [FOLDER]``.
"""

import gzip
import io
from functools import cache
from importlib.resources import files

import pandas as pd

from pooled_bayes.data.nhanes.cycles import Cycle

FILE = "nhanes_extract.csv.gz"


@cache
def _whole() -> pd.DataFrame:
    content = gzip.decompress((files(__package__) / FILE).read_bytes())
    table = pd.read_csv(io.BytesIO(content))
    # Older releases of pandas can be off in a number's last digit, and Python's own `float` is not.
    floats = list(table.select_dtypes(float).columns)
    table[floats] = pd.read_csv(io.BytesIO(content), usecols=floats, dtype=object).astype(float)
    return table


def bundled(cycle: Cycle) -> pd.DataFrame:
    """One cycle's people, without their shares."""
    table = _whole()
    return table[table["year"] == cycle.year].drop(columns="year").reset_index(drop=True)
