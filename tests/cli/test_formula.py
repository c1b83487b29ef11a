"""``fit --formula``."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb


def test_a_formula_gives_the_librarys_fit(run, study):
    done = run("fit study.csv --formula pcb~s(age) --pool vial --family normal --seed 1 --out out")

    expected = pb.Model("pcb~s(age)", "study.csv", pool="vial", family="normal").fit(seed=1)
    assert done.code == 0
    assert "Laplace approximation" in done.out
    assert "Check passed" in done.out
    assert_allclose(pd.read_csv("out/bands.csv").estimate, expected.bands.estimate)
    assert list(pd.read_csv("out/coefficients.csv").term) == ["Intercept"]
    assert str(pb.load("out/posterior.nc")) == str(expected)


def test_a_model_without_a_number_is_written_too(run, tmp_path):
    pools = pd.DataFrame({"site": list("ab") * 10, "y": [2 + k % 2 + k / 30 for k in range(20)]})
    pools.to_csv(tmp_path / "pools.csv", index=False)

    done = run(
        "fit pools.csv --formula y~site --size 5 --dispersion ~1 --inference laplace --out o"
    )

    assert done.code == 0
    assert 'chosen by "auto"' in done.out
    assert list(pd.read_csv("o/bands.csv").group) == ["a", "b"]


def test_a_surveys_design_reaches_the_model(run, tmp_path):
    pools = pd.DataFrame({"h": list("aabb") * 6, "c": [1, 2] * 12, "y": range(3, 27)})
    pools.to_csv(tmp_path / "pools.csv", index=False)

    done = run("fit pools.csv --formula y~1 --size 5 --family normal --strata h --psu c --out o")

    assert "Sd of (1 | h:c)" in done.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--x age --response pcb --psu age", "--psu belongs to --formula"),
        ("--formula pcb~age --x age", "--x describes one curve"),
        ("--x age --response pcb --dispersion ~1", "--dispersion belongs to --formula"),
        ("--formula pcb~aeg", "age"),
        ("--response pcb", "--x"),
    ],
)
def test_mixed_up_options_are_refused(run, study, line, message):
    done = run(f"fit study.csv --pool vial --out out {line}")

    assert done.code == 2
    assert message in done.err
