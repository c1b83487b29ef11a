import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_script_gives_the_table_shown_and_leaves_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}

    exec(re.search(r"```python\n(.*?)```", README, re.S)[1], names)

    shown = re.findall(r"\| (\d+) \((\d+) to (\d+)\) ", README)
    found = names["table"][["estimate", "lower", "upper"]]
    # Monte Carlo error moves a percentile's limit by a few per cent between machines.
    assert_allclose(found, [[float(n) for n in row] for row in shown], rtol=0.1, atol=1)
    assert "The fit passed" in Path("report.html").read_text(encoding="utf-8")
