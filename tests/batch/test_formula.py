"""A batch that takes a formula, and its report."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.cli.main import main

pytestmark = pytest.mark.slow
OPTIONS = {"pool": "pool", "family": "normal", "below_limit": "{}_low", "draws": 50, "seed": 1}


@pytest.fixture(scope="module")
def table():
    """The analyte "a b" is linear in age, "bent" is far from it, and "unseen" is never detected."""
    rng, pool = np.random.default_rng(1), np.repeat(np.arange(60), 3)
    age = np.sort(rng.uniform(20, 80, 180))
    values = {"a b": 10 + age / 10, "bent": 10 + ((age - 50) / 5) ** 2, "unseen": 0 * age}
    table = pd.DataFrame({"pool": pool, "age": age})
    for name, mean in values.items():
        table[name] = pd.Series(mean + rng.normal(size=180)).groupby(pool).transform("mean")
        table[f"{name}_low"] = name == "unseen"
    return table


def test_each_analyte_is_a_checked_fit_or_has_a_reason(table, tmp_path):
    file, names = io.BytesIO(table.to_csv(index=False).encode()), ["a b", "bent", "unseen", "none"]
    with pytest.warns(pb.PooledBayesWarning):
        batch = pb.fit_batch(names, formula="~ age", data=file, **OPTIONS)

    messages = batch.summary.set_index("analyte")["message"]
    assert messages["a b"] == ""
    assert messages["bent"].startswith("The check FAILED")
    assert "below the limit" in messages["unseen"]
    alone = pb.Model("`a b` ~ age", table, pool="pool", family="normal")
    alone = alone.fit(batch["a b"].options["seed"], draws=50)
    np.testing.assert_allclose(batch["a b"].bands["estimate"], alone.bands["estimate"])

    sheets = pd.read_excel(batch.report(tmp_path / "all.xlsx"), sheet_name=None)
    assert list(sheets["Overview"]["Check"]) == ["passed", "FAILED", "no fit", "no fit"]
    assert sheets["Overview"]["Population mean"][0] == pytest.approx(table["a b"].mean(), rel=0.01)
    assert list(sheets["Coefficients"]["Analyte"]) == ["a b", "a b", "bent", "bent"]
    page = batch.report(tmp_path / "all.html", statistics="mean").read_text(encoding="utf-8")
    overview = page[: page.index("<article")]
    assert '<a href="#analyte-2">bent</a>' in overview
    assert "1 passed the check; 1 FAILED" in overview
    assert "60 of the 60 pools are below the limit" in overview


def test_a_batch_without_any_fit_still_gives_its_reasons(table, tmp_path):
    with pytest.warns(pb.PooledBayesWarning):
        batch = pb.fit_batch(["unseen"], formula="~ age", data=table, **OPTIONS)

    assert "1 could not be fitted" in batch.report(tmp_path / "r.html").read_text(encoding="utf-8")


def test_only_the_same_model_is_resumed(table, tmp_path):
    same = {"studies": ["a b"], "formula": "~ age", "data": table, "out": tmp_path, **OPTIONS}
    pb.fit_batch(**same)

    assert list(pb.fit_batch(**same, inference="laplace").summary["status"]) == ["resumed"]
    older = table.assign(age=table["age"] + 1)
    for change in ({"formula": "~ log(age)"}, {"assay_sd": 0.1}, {"data": older}, {"level": 0.9}):
        with pytest.raises(pb.InputError, match="did not come from these data"):
            pb.fit_batch(**same | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "bent ~ age"}, "leaves the response open"),
        ({"data": None}, "needs both"),
        ({"studies": "bent"}, "must list the analytes"),
        ({"below_limit": "bent_low"}, "cannot serve several"),
        ({"formula": "~ s(age"}, "formula"),
    ],
)
def test_bad_input_is_refused_before_any_fit(table, change, message):
    with pytest.raises(pb.InputError, match=message):
        pb.fit_batch(**{"studies": ["bent"], "formula": "~ age", "data": table, **OPTIONS} | change)


def test_the_command_takes_a_formula_for_a_batch(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.rename(columns={"a b": "a"}).to_csv("s.csv", index=False)
    line = "fit s.csv --formula ~age --response a --response bent --pool pool --family normal"

    with pytest.raises(SystemExit, match="0"):
        main(f"{line} --draws 50 --seed 1 --out out".split())

    assert list(pd.read_csv("out/batch.csv")["check"]) == ["passed", "FAILED"]
    assert list(pd.read_csv("out/a/coefficients.csv")["term"]) == ["Intercept", "age"]
    assert Path("out/report.html").read_text(encoding="utf-8").count("<article") == 2


@pytest.mark.filterwarnings("ignore:.*The check FAILED")
def test_a_report_heads_chapters_by_label_and_ranks_no_sum_against_its_parts(tmp_path):
    people = pb.datasets.nhanes_pooled("2015-2016", ["pcb153", "dde"])
    people = people.dropna(subset=["pcb153", "dde"])
    analytes = {"pcb153": "pcb153", "dde": "dde", "total": ["pcb153", "dde"]}
    options = {"pool": "pool", "draws": 100, "seed": 1, "progress": False}
    batch = pb.fit_batch(analytes, formula="~ s(age) + sex + race", data=people, **options)

    page = batch.report(tmp_path / "all.html").read_text(encoding="utf-8")

    assert "(pcb153)</h2>" in page
    assert "highest for total" not in page


def test_the_summary_has_the_warnings_from_reading(table):
    gaps = table.assign(**{"a b": table["a b"].where(table["pool"] > 1)})

    with pytest.warns(pb.PooledBayesWarning, match="Left out"):
        batch = pb.fit_batch(["a b"], formula="~ age", data=gaps, missing="drop", **OPTIONS)

    assert "Left out" in batch.summary["message"].item()
