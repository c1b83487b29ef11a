import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

ASKED = {"by": ["site", "age"], "bins": {"age": [50]}, "statistics": ["mean", "p95"]}


@pytest.fixture(scope="module")
def workbook(fit, tmp_path_factory):
    return fit.report(tmp_path_factory.mktemp("report") / "tables.xlsx", title="=A2", **ASKED)


def test_numbers_are_the_fits_own_in_full(fit, workbook):
    sheets, table = pd.read_excel(workbook, sheet_name=None), fit.table(**ASKED)

    assert {"Summary", "Design", "Coefficients", "Table", "Fit of the family"} <= set(sheets)
    for statistic, heading in (("mean", "Mean"), ("p95", "Percentile 95")):
        rows = table[table["statistic"] == statistic]
        assert list(sheets["Table"]["site"]) == list(rows["site"])
        columns = [heading, *(f"{heading}, {part}" for part in ("sd", "lower", "upper"))]
        assert_allclose(sheets["Table"][columns], rows[["estimate", "sd", "lower", "upper"]], 1e-12)
    assert_allclose(sheets["Coefficients"]["Half-life"], fit.coefficients()["half_life"], 1e-12)


def test_labels_are_text_and_never_formulas(workbook, labels):
    book = openpyxl.load_workbook(workbook)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]

    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert {*labels, "=A2"} <= {cell.value for cell in cells}
    assert not any(cell.hyperlink for cell in cells)
