"""The labels and the units of the NHANES tables' columns."""

from collections.abc import Sequence

from pooled_bayes.data.captions import Captions
from pooled_bayes.data.nhanes.analytes import UNITS, Analyte

_PEOPLE = Captions(
    {"age": "Age", "sex": "Sex", "race": "Race and ethnicity", "year": "Year"}, {"age": "years"}
)
_PFAS = {"pfhxs": "PFHxS", "pfos": "PFOS", "pfoa": "PFOA"}
PFAS = _PEOPLE | Captions(_PFAS, dict.fromkeys(_PFAS, "ng/mL"))


def of_pooled(analytes: Sequence[Analyte]) -> Captions:
    labels, units = {}, {}
    for analyte in analytes:
        columns = analyte.column, analyte.lipid_column
        for column, unit, of in zip(columns, UNITS[analyte.file], ("serum", "lipid"), strict=True):
            labels[column], units[column] = analyte.description, f"{unit} {of}"
            units[f"{column}_lod"] = units[column]
    return _PEOPLE | Captions(labels, units)
