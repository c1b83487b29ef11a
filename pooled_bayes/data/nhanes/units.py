"""Bring an analyte's values to the same units in every cycle."""

import re

import numpy as np
import pandas as pd

from pooled_bayes.data.nhanes.analytes import UNITS, Analyte

_PREFIXES = "fpnu"  # each 1,000 times the last
# A serum value over its lipid-adjusted one is the serum's lipid content. Its median is 5.4 to 6.4
# mg/g in the six cycles, and a wrong unit puts it out by a factor of 1,000.
_LIPID_MG_PER_G = (3.0, 12.0)


def conversion(pools: pd.DataFrame, analyte: Analyte) -> tuple[float, float, bool]:
    """The factors to `UNITS` for the serum and lipid values, and whether they are vouched for.

    They are if a variable's label states its unit, and neither the other label nor the lipid
    content contradicts it. If not, the lipid values stay as they are, and the serum values follow.
    """
    serum, lipid, _ = analyte.variables
    stated = [
        _steps(pools.attrs.get(variable, ""), unit)
        for variable, unit in zip((serum, lipid), UNITS[analyte.file], strict=True)
    ]
    ratios = (pools[serum] / pools[lipid]).loc[lambda r: np.isfinite(r) & (r > 0)]
    low, high = _LIPID_MG_PER_G
    content = ratios.median() if len(ratios) else np.nan
    gap = next((k for k in range(-2, 3) if low < content * 1000.0**k < high), None)
    if gap is None:
        return 1000.0 ** (stated[0] or 0), 1000.0 ** (stated[1] or 0), not pools[serum].count()
    implied = {k - shift for k, shift in zip(stated, (gap, 0), strict=True) if k is not None}
    steps = min(implied) if len(implied) == 1 else 0
    return 1000.0 ** (steps + gap), 1000.0**steps, len(implied) == 1


def _steps(label: str, unit: str) -> int | None:
    """How many factors of 1,000 lead from the unit in `label` to `unit`, if it states one."""
    found = re.search(rf"\(([{_PREFIXES}])g/g", label.lower())
    return None if found is None else _PREFIXES.index(found[1]) - _PREFIXES.index(unit[0])
