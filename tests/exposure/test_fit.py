"""One fit through the command, and all that it answers."""

import json
from dataclasses import replace
from html import unescape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.answers.exposure import quartile_effect
from pooled_bayes.checks.set_based import reference
from pooled_bayes.cli.main import main
from pooled_bayes.inference.stack import library
from pooled_bayes.report.analysis import Analysis
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.exposure import tables as exposure_tables
from pooled_bayes.report.numbers import interval


def command(*words):
    with pytest.raises(SystemExit) as stopped:
        main(["fit", *map(str, words)])
    return stopped.value.code


@pytest.fixture(scope="module")
def out(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exposure")
    study.to_csv(folder / "study.csv", index=False)
    model = "--formula", "y ~ x + age + sex", "--exposure", "x ~ age + sex", "--prevalence", 0.09
    sampler = "--seed", 1, "--chains", 2, "--draws", 300
    assert not command(folder / "study.csv", "--pool", "pool", *model, *sampler, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def fit(out):
    return pb.load(out / "posterior.nc")


def test_the_odds_ratio_agrees_with_the_truth_and_the_reference(fit):
    found, closed = fit.coefficients().sel(term="x"), reference(fit._posterior.joint).loc["x"]

    assert found.lower < 0.5 < found.upper
    assert abs(found.estimate - closed["estimate"]) < closed["sd"]
    assert 0.6 < found.sd / closed["sd"] < 1.2
    assert_allclose(found.odds_ratio, np.exp(found.estimate))
    assert [part.passed for part in fit.check().parts] == [True, None, True, True, True, True]
    assert not fit.cautions


def test_individuals_add_up_to_their_pools_in_the_inputs_order(fit, study):
    people = fit.individuals(draws=3)

    assert people.shape == (2, 3, len(study))
    means = pd.Series(people[1, 2].to_numpy()).groupby(study["pool"]).transform("mean")
    assert_allclose(means, study["x"], rtol=1e-6)


def test_the_dose_response_of_a_linear_term_is_its_exponential(fit):
    bands, slope = fit.dose_response([1, 3], reference=1), fit.coefficients().sel(term="x")

    assert_allclose(bands.estimate, [1, np.exp(2 * slope.estimate)])
    assert_allclose(bands.upper, [1, np.exp(2 * slope.upper)])
    ax = fit.plot()
    assert (ax.get_xlabel(), ax.get_yscale()) == ("x", "log")
    assert fit.plot(term="age").get_xlabel() == "age"
    plt.close("all")


def test_arviz_sees_both_models(fit):
    summary = library("arviz").summary(fit.idata)

    assert {"coefficient[x]", "exposure_coefficient[age]", "exposure_sigma"} <= set(summary.index)
    assert float(summary.loc["exposure_sigma", "mean"]) == pytest.approx(0.6, abs=0.1)


def test_a_saved_fit_is_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "again.nc")

    assert str(pb.load(tmp_path / "again.nc")) == str(fit)


def test_the_files_and_the_report_speak_of_the_exposure(fit, out, study):
    page = unescape((out / "report.html").read_text(encoding="utf-8"))

    assert_allclose(pd.read_csv(out / "bands.csv")["estimate"], fit.bands.estimate)
    for text in ("odds ratio of y", "120 pools of 4", "Weinberg and Umbach", "generalised gamma"):
        assert text in page
    assert "left out" not in page
    namespace = {"data": study}
    exec("import pooled_bayes as pb\n" + fit._subject().call.partition("fit = ")[0], namespace)
    again, stored = json.loads(json.dumps(namespace["model"]._spec.settings)), fit.options["model"]
    assert (again["prevalence"], again["formula"]) == (0.09, stored["formula"])
    assert again["exposure"] | {"family_asked": "auto"} == stored["exposure"]


def test_the_dose_response_table_is_at_round_percentiles_other_than_the_reference(fit):
    tables = exposure_tables(Analysis(fit._posterior, Choices()), fit._posterior.joint)
    points = next(each for each in tables if each.name == "Dose-response").frame["x"]
    usual = np.percentile(fit.model._spec.rows["x"], [5, 10, 25, 75, 90, 95])

    assert_allclose(points, usual, rtol=0.05)
    assert fit.bands.attrs["reference"] not in points.to_numpy()


def test_the_report_gives_a_doubling_and_calls_a_curves_level_the_samples(state, tmp_path):
    fit = state("y ~ log2(x) + s(age) + sex").fit(1, draws=50, progress=False)
    row = fit.coefficients().sel(term="log2(x)")
    ends = (float(row[f"odds_ratio{end}"]) for end in ("", "_lower", "_upper"))

    page = unescape(fit.report(tmp_path / "r.html").read_text(encoding="utf-8"))

    assert f"For each doubling it was {interval(*ends)}." in page
    assert "the assumed effect, which is linear in log2(x)" in page
    assert "50% of the sample are cases, and that sets its level" in page


def test_a_term_that_the_exposure_lacks_is_recommended_for_both_formulas(state, study):
    table = study.assign(pool=study.sort_values(["y", "age"]).assign(k=range(480))["k"] // 4)
    own = table["own"] * np.exp(((table["age"] - 45) / 20) ** 2)
    table["x"] = own.groupby(table["pool"]).transform("mean")

    terms = state("y ~ log(x) + age + sex", table).fit(1, draws=100, progress=False).check().terms

    assert "Replace age with s(age) in both `exposure` and the outcome's formula" in terms.advice


def test_risks_from_a_case_control_study_are_called_the_samples(fit):
    with pytest.warns(pb.PooledBayesWarning, match="the sample's"):
        assert fit.table().estimate[0] == pytest.approx(0.5, abs=0.02)
    with pytest.warns(pb.PooledBayesWarning, match="the sample's"):
        fit.predict([1.0])


def test_what_it_cannot_answer_is_refused(fit):
    for question in (fit.probabilities, lambda: fit.dose_response(reference=[1, 2])):
        with pytest.raises(pb.InputError):
            question()


@pytest.mark.parametrize(("shift", "said"), [(0, "next to nothing"), (100, "little of its size")])
def test_a_vague_posterior_is_cautioned_against(fit, shift, said):
    draws, mean = fit._posterior.draws, fit._posterior.parameters.mean
    mean = 10 * (mean - mean.mean(axis=0)) + shift * mean.std(axis=0)
    wider = replace(draws, parameters=replace(draws.parameters, mean=mean))

    vague = replace(fit, _posterior=replace(fit._posterior, draws=wider))

    assert said in str(vague)


def test_only_a_rival_family_that_fits_and_moves_the_answer_is_cautioned_against(fit):
    def cautions(shift, gain):
        sd = quartile_effect(fit._posterior, fit._posterior.joint).std()
        return fit._with_options(rivals={"gamma": {"shift": shift * sd, "gain": gain}}).cautions

    assert "leans on the exposure's family" in cautions(2, -1)[0]
    assert cautions(0.5, -1) == cautions(2, -10) == []


def test_the_true_family_is_found_to_fit_better_and_to_raise_the_effect(state):
    """Gamma individuals have a long lower tail, which flattens the effect of a logarithm."""
    rng, pool = np.random.default_rng(1), np.arange(3000) // 3
    own = rng.lognormal(0, 0.8, pool.size)
    table = pd.DataFrame({"pool": pool, "y": np.log2(own) + rng.normal(0, 2, pool.size)})
    table["x"] = np.bincount(pool, own)[pool] / 3
    model = state("y ~ log2(x)", table, exposure="x ~ 1", exposure_family="gamma")

    with pytest.warns(pb.PooledBayesWarning, match="leans on the exposure's family"):
        found = model.fit(1, draws=50, progress=False).options["rivals"]["lognormal"]

    assert found["gain"] > 4
    assert found["shift"] > 0


def test_the_command_refuses_an_exposure_without_a_formula(tmp_path, capsys):
    assert command("study.csv", "--exposure", "x ~ age", "--out", tmp_path)
    assert "--exposure belongs to --formula" in capsys.readouterr().err
