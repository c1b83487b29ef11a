"""The report and `ask` take every kind of fit. The stored ones need no sampling."""

from pathlib import Path

import pytest

import pooled_bayes as pb
from pooled_bayes.cli.main import main

pytestmark = pytest.mark.slow
STORED = sorted((Path(__file__).parents[1] / "posterior" / "stored").glob("*.nc"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_fit_has_a_report_and_answers_the_command(path, tmp_path, capsys):
    fit = pb.load(path)

    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(SystemExit) as stopped:
        main(["ask", str(path), "--check", "--out", str(tmp_path)])

    assert "Methods" in page
    assert "data:image/" in page
    assert stopped.value.code == 0
    assert str(fit.check()) in capsys.readouterr().out
    assert (tmp_path / "bands.csv").read_text(encoding="utf-8").count("\n") > 1
