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
from pooled_bayes.report.analysis import Analysis
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.figures import population_curve
from pooled_bayes.report.numbers import interval
from pooled_bayes.report.surveillance import Series

STORED = Path(__file__).parents[1] / "posterior" / "stored"


def sections(path):
    """The words of each section, by its title."""
    found = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", path.read_text(encoding="utf-8"), re.S)
    return {k: " ".join(unescape(re.sub("<.*?>", " ", v)).split()) for k, v in found}


def shown(row):
    return str(interval(*row[["estimate", "lower", "upper"]]))


def test_the_page_opens_with_findings_that_its_tables_repeat(fit, page):
    found, whole = sections(page), fit.table().loc[0]
    by_site = fit.table("site", statistics="mean").sort_values("estimate")
    ratios = fit.average_contrast("site")

    assert next(iter(found)) == "Findings"
    assert f"Mean pcb in the population was {shown(whole).split()[0]} (95%" in found["Findings"]
    assert f"All {shown(whole)}" in found["The population"]
    for row in (by_site.iloc[0], by_site.iloc[-1]):
        assert f"for {row['site']}, at {shown(row)}" in found["Findings"]
        assert f"{row['site']} {shown(row)}" in found["The population"]
    assert all(shown(row) in found["Adjusted estimates"] for _, row in ratios.iterrows())
    assert re.search(r"changed by −\d+.*% \(.*\) as year rose by 1\.", found["Findings"])
    assert "The fit passed every check" in found["Findings"]
    assert "Individuals 240 Pools 60 Pool size 4" in found["Data and design"]
    median = np.median(fit._posterior.spec.pools.pool_value)
    assert f"Pools' values median {median:.3g}," in found["Data and design"]
    assert "Half-life" in found["Coefficients"]
    assert "skewness" in found["The pools against the model"]
    assert "Did the computation converge? Yes." in found["The check"]
    assert f"pooled_bayes {pb.__version__}" in found["To reproduce it"]
    assert "is left out" not in " ".join(found.values())


def test_the_main_figure_shows_the_tables_quantity(people):
    """Far-apart sites make the population's mean much higher than a typical person's."""
    table = people.assign(pcb=people["pcb"] * 10.0 ** (people["pool"] % 2), odd=people["pool"] % 2)
    model = pb.Model("pcb ~ s(age) + C(odd)", table, pool="pool", family="lognormal")
    fit = model.fit(1, "laplace", draws=50)
    cell = fit.table(bins={"age": [45, 55]}, statistics="mean").loc[1, "estimate"]

    drawing, caption = next(population_curve(Analysis(fit._posterior, Choices()))).draw()

    assert np.interp(50, *drawing.axes[0].lines[0].get_data()) == pytest.approx(cell, rel=0.15)
    assert float(fit.predict([50.0])["estimate"][0]) < 0.7 * cell
    assert "not adjusted" in caption


def test_tables_contrasts_and_a_standard_population_can_be_chosen(fit, tmp_path):
    standard = {"population": {"age": [30, 70], "n": [3, 1]}, "population_weight": "n"}
    contrast = {"variable": "age", "step": 5, "statistic": "p90", "kind": "difference"}
    further = {"by": ["site", "year"], "above": 10, "per": 100}

    path = fit.report(
        tmp_path / "r.html", statistics="mean", tables=[further], contrasts=[contrast], **standard
    )

    found = sections(path)
    rows = [fit.table(statistics="mean", **asked, **standard) for asked in ({}, further)]
    assert all(shown(row) in found["The population"] for _, row in pd.concat(rows).iterrows())
    assert "Share above 10 per 100" in found["The population"]
    assert "in the standard population was" in found["Findings"]
    difference = shown(fit.average_contrast(**contrast, **standard).loc[0])
    assert (
        f"90th percentile with everyone's age 5 higher differed by {difference}"
        in found["Findings"]
    )
    assert difference in found["Adjusted estimates"]


@pytest.mark.filterwarnings("ignore:.*its lowest value")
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


@pytest.mark.filterwarnings("ignore:.*its lowest value")
def test_a_new_family_needs_nothing_to_be_reported(people, tmp_path, monkeypatch):
    class Own(LogNormal):
        name = "mine"

    monkeypatch.setitem(FAMILIES, "mine", Own())
    fit = pb.Model("pcb ~ 1", people, pool="pool", family="mine").fit(1, "laplace", draws=50)
    found = sections(fit.report(tmp_path / "r.html"))

    assert "followed the mine family, with the log link" in found["Methods"]
    assert "Mean pcb among those sampled was" in found["Findings"]


def test_a_cell_with_no_detected_pool_shows_only_its_limit(people, tmp_path):
    low = (people.groupby("pool")["age"].transform("min") < 40) | (people["pcb"] < 5)
    table = people.assign(low=low, pcb=people["pcb"].mask(low, 5.0))
    model = pb.Model("pcb ~ age", table, pool="pool", below_limit="low", family="lognormal")
    fit, bins = model.fit(1, draws=50), {"age": [40, 60]}

    found = sections(fit.report(tmp_path / "r.html", bins=bins, statistics="mean"))

    young, middle, _ = (row for _, row in fit.table(bins=bins, statistics="mean").iterrows())
    assert f"<40 at most {young['upper']:.3g}" in found["The population"]
    assert f"40 to <60 {shown(middle)}" in found["The population"]
    assert "only a limit, the crude mean was lower for 40 to <60" in found["Findings"]
    assert "from below 5 to" in found["Data and design"]


@pytest.fixture(scope="module")
def season():
    """The first species is rare and never positive, and large pools are positive too seldom."""
    rng, n = np.random.default_rng(1), 1500
    day, trap, size = rng.integers(0, 84, n), rng.integers(0, 15, n), rng.integers(1, 51, n)
    pools = pd.DataFrame({"date": pd.Timestamp("2023-06-05") + pd.to_timedelta(day, "D")})
    pools = pools.assign(trap=[f"T{k}" for k in trap], x=trap % 4, y=trap // 4, n=size)
    pools["species"] = ["aedes", *rng.choice(["culex", "other"], n - 1, p=[0.7, 0.3])]
    risk = 0.02 * np.exp(day / 84 + (trap == 7)) * (pools["species"] != "aedes") / np.sqrt(size)
    pools["positive"] = rng.binomial(size, risk) > 0
    formula = "positive ~ date + ar(date) + species + spatial(x, y, units='km') + (1 | trap)"
    return pb.Model(formula, pools, size="n", family="binary").fit(1, "laplace", draws=50)


def test_a_season_has_its_weeks_forecast_traps_and_map(season, tmp_path):
    found = sections(season.report(tmp_path / "r.html", threshold=2))

    weeks, forecast = season.table(bins={"date": "week"}, per=1000), season.forecast(per=1000)
    assert all(f"{row['date']} {shown(row)}" in found["Over time"] for _, row in weeks.iterrows())
    assert "In the last week, 2023-W34, the prevalence was" in found["Findings"]
    assert (
        f"forecast for 2023-09-03 is {shown(forecast.loc[0]).split()[0][:2]}" in found["Findings"]
    )
    assert "passes 2 per 1,000 is over 99%" in found["Findings"]
    assert re.search(r"Positive pools T7 ", found["Places"])
    assert "Adjusted. Prevalence by x and y" in found["Places"]
    assert "Prevalence by date" not in found["Adjusted estimates"]  # the series shows it
    assert re.search(r"aedes at most \d", found["The population"])
    assert "species: culex" in found["Coefficients"]
    assert "regression of the prevalence" in found["Methods"]
    assert season.check().family.passed is False
    for title in ("Findings", "The pools against the model"):
        assert "the pools do not vary as the model assumes" in found[title]


def test_the_series_is_drawn_with_its_forecast(season, tmp_path, monkeypatch):
    drawn, plot = [], Series._plot
    monkeypatch.setattr(Series, "_plot", lambda series: drawn.append(plot(series)) or drawn[-1])

    season.report(tmp_path / "r.html")

    (line, *_), (points, _, (bars,)) = drawn[0].lines, drawn[0].containers[0]
    last = line.get_xdata()[np.isfinite(line.get_ydata())][-1]
    assert np.diff([last, *points.get_xdata()]) == pytest.approx([10, 7], abs=1)
    expected = season.forecast(per=1000).loc[0, ["lower", "upper"]].to_numpy(float)
    assert bars.get_segments()[0][:, 1] == pytest.approx(expected, rel=0.25)


def test_the_findings_say_why_dilution_lifts_the_estimates_above_the_direct_ones(season, tmp_path):
    pools = season._posterior.spec.pools
    table = pd.DataFrame({"positive": pools.pool_value, "n": pools.pool_size})
    fit = pb.Model("positive ~ 1", table, size="n", family="binary", dilution=True).fit(1, draws=50)

    found = sections(fit.report(tmp_path / "r.html"))

    assert (fit.table()["estimate"] > fit.table()["direct_mean"]).all()
    assert "tests miss more in large pools" in found["Findings"]
    assert "sensitivity is for one specimen" in found["Data and design"]


def test_the_series_takes_the_weeks_that_were_asked_for(season, tmp_path):
    bins = {"date": "mmwr_week"}

    sheet = pd.read_excel(season.report(tmp_path / "r.xlsx", bins=bins), "By week")

    assert list(sheet["Pools"]) == list(season.table(bins=bins)["n_pools"])


def test_a_level_that_rests_on_the_prior_sets_no_axis(season):
    bands = season.summarize("species")

    ax = season.plot(term="species", per=1000)

    assert ax.get_xlim()[1] < 1200 * bands["upper"].drop_sel(group="aedes").max()
    assert ax.texts[0].get_text().startswith("at most")
    assert ax.get_xlabel().startswith("prevalence per 1,000")


def test_a_failed_check_is_said_first(fit, tmp_path):
    figures = fit.options["laplace"] | {"importance_ess": 3}
    doubtful = fit._with_options(laplace=figures)

    found = sections(doubtful.report(tmp_path / "r.html", statistics="mean"))

    assert "FAILED its check: the computation did not converge" in found["Findings"]
    assert found["The check"].startswith("Did the computation converge? No.")
    assert 'inference="nuts"' in found["The check"]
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
        (path, {"contrasts": "sex"}, "'sex' is not a variable"),
        (path, {"tables": [{"statistic": "mean"}]}, "takes no 'statistic'"),
        (path, {"threshold": 5}, "for the forecast of yes/no pools"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            fit.report(target, **options)

    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("numbers", "written"),
    [
        ((0.353, -0.001, 0.69), "0.35 (0.00 to 0.69)"),
        ((7.24, 4.1, np.inf), "7.2 (4.1 to ∞)"),
        ((2015.42, 2015.11, 2015.78), "2,015.42 (2,015.11 to 2,015.78)"),
        ((3.14e-9, 2.51e-9, 3.9e-9), "3.14e−09 (2.51e−09 to 3.9e−09)"),
        ((np.nan, np.nan, 5.88), "at most 5.88"),
        ((0.0, 0.0, 0.0), "0.0 (0.0 to 0.0)"),
    ],
)
def test_intervals_keep_their_meaning(numbers, written):
    assert str(interval(*numbers)) == written


def test_a_surveys_strata_and_psus_are_no_groups_of_people():
    analysis = Analysis(pb.load(STORED / "version-3-survey.nc")._posterior, Choices())

    assert set(analysis.margins) == {None, "âge", "sex", "site"}
    assert "psu" not in analysis.other_variables("sex")
