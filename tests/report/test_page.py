import re
from html import unescape
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.model.families.lognormal import LogNormal
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.report.page import _interval

STORED = Path(__file__).parents[1] / "posterior" / "stored"


def sections(path):
    """The words of each section, by its title."""
    found = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", path.read_text(encoding="utf-8"), re.S)
    return {k: " ".join(unescape(re.sub("<.*?>", " ", v)).split()) for k, v in found}


def test_the_page_has_every_part_and_the_verdict_first(fit, page):
    found = sections(page)

    assert list(found)[:2] == ["Check", "Data and design"]
    assert found["Check"].startswith("The fit passed")
    assert "Individuals 240 Pools 60 Pool size 4" in found["Data and design"]
    assert all(f"Mean pcb by {name}," in found["Plots"] for name in ("age", "site", "year"))
    assert "Half-life" in found["Coefficients"]
    mean = _interval(*fit.table().loc[0, ["estimate", "lower", "upper"]])
    assert f"All {mean.text} {mean.limits}" in found["Table"]
    assert "skewness" in found["Fit of the family"]
    assert f"pooled_bayes {pb.__version__}" in found["To reproduce it"]
    assert "is left out" not in " ".join(found.values())


def test_the_methods_follow_the_model(fit, page, people, tmp_path):
    plain = pb.Model("pcb ~ year + (1 | site)", people, pool="pool", family="normal")
    other = sections(plain.fit(1, "laplace", draws=50).report(tmp_path / "r.html"))["Methods"]
    own = sections(page)["Methods"]

    censored = f"({fit.data.pool_below_limit.sum()} pools)"
    for words in ("lognormal", "curve in age", "variation of 5%", censored, "Savitsky", "Rue H"):
        assert words in own
        assert words not in other
    assert "set by the analyst" in own
    assert "4 levels of site had a normal random intercept" in other


def test_a_new_family_needs_nothing_to_be_reported(people, tmp_path, monkeypatch):
    class Own(LogNormal):
        name = "mine"

    monkeypatch.setitem(FAMILIES, "mine", Own())
    fit = pb.Model("pcb ~ 1", people, pool="pool", family="mine").fit(1, "laplace", draws=50)
    found = sections(fit.report(tmp_path / "r.html"))

    assert "followed the mine family, with the log link" in found["Methods"]
    assert "left out. The model has only an intercept" in found["Plots"]


def test_a_binary_fit_is_reported(tmp_path):
    rng = np.random.default_rng(1)
    pools = pd.DataFrame({"date": pd.date_range("2020-05-01", periods=150), "n": 10})
    pools["positive"] = rng.random(150) < np.linspace(0.1, 0.6, 150)
    fit = pb.Model("positive ~ date", pools, size="n", family="binary").fit(1, "laplace", draws=50)

    found = sections(fit.report(tmp_path / "r.html"))

    assert "Odds ratio" in found["Coefficients"]
    assert re.search(r"date 2020-\d\d-\d\d\+", found["Table"])
    assert "Prevalence per 1,000" in found["Table"]
    assert "regression of the prevalence" in found["Methods"]


def test_a_failed_check_is_said_first(fit, tmp_path):
    figures = fit.options["laplace"] | {"importance_ess": 3}
    doubtful = fit._with_options(laplace=figures)

    found = sections(doubtful.report(tmp_path / "r.html", statistics="mean"))

    assert found["Check"].startswith("The fit FAILED its check (sampler)")
    assert 'inference="nuts"' in found["Check"]
    assert "failed the software's sampler check" in found["Methods"]


def test_the_call_gives_the_same_draws(fit, people):
    study = pb.simulate("plateau", n_people=120, size=3, seed=1).data
    curve = pb.fit(study, inference="closed-form", degree=1, draws=50, level=0.9)

    for result, data in ((fit, people), (curve, study)):
        names = {"data": data}
        exec(result._subject().call, names := {**names, "pb": pb})
        np.testing.assert_allclose(
            names["fit"].bands.to_dataarray(), result.bands.to_dataarray(), 1e-6
        )


@pytest.mark.parametrize("path", sorted(STORED.glob("version-1-*.nc")), ids=lambda p: p.stem)
def test_every_kind_of_stored_result_is_reported(path, tmp_path):
    result, open_before = pb.load(path), plt.get_fignums()

    report = result.report(tmp_path / "r.html")

    assert "<img" in report.read_text(encoding="utf-8")
    assert all(sections(report).values())
    assert plt.get_fignums() == open_before


def test_a_loaded_fit_names_the_versions_that_made_it(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("platform.python_version", lambda: "3.0.1")
        fit.save(tmp_path / "fit.nc")

    report = pb.load(tmp_path / "fit.nc").report(tmp_path / "r.html", statistics="mean")

    assert "python 3.0.1" in sections(report)["To reproduce it"]


def test_bad_input_leaves_an_earlier_report_whole(fit, tmp_path):
    (path := tmp_path / "r.html").write_text("earlier")

    for target, options, message in [
        (tmp_path / "r.pdf", {}, "must end in .html or .xlsx"),
        (tmp_path / "nowhere" / "r.html", {}, "Cannot write"),
        (path, {"by": "sex"}, "'sex' is not a variable"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            fit.report(target, **options)

    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("numbers", "shown"),
    [
        ((0.353, -0.001, 0.69), "0.35 (0.00 to 0.69)"),
        ((7.24, 4.1, np.inf), "7.2 (4.1 to ∞)"),
        ((2015.42, 2015.11, 2015.78), "2,015.42 (2,015.11 to 2,015.78)"),
        ((3.14e-9, 2.51e-9, 3.9e-9), "3.14e−09 (2.51e−09 to 3.9e−09)"),
        ((0.0, 0.0, 0.0), "0.0 (0.0 to 0.0)"),
    ],
)
def test_intervals_keep_their_meaning(numbers, shown):
    cell = _interval(*numbers)

    assert f"{cell.text} {cell.limits}" == shown
