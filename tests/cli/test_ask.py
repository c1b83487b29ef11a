from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

QUICK = {"inference": "closed-form", "draws": 100, "seed": 1, "grid": [20, 40, 60]}


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"age": rng.uniform(15, 70, 240), "vial": np.arange(240) // 2})
    table["sex"] = np.where(table["vial"] % 2, "=male", "[red]female")
    table["bmi"], table["weight"] = rng.normal(25, 3, 240), rng.uniform(1, 2, 240)
    y = 10 + table["age"] / 5 + table["bmi"] / 4 + rng.normal(size=240)
    table["pcb"] = y.groupby(table["vial"]).transform("mean")
    return table.assign(again=table["pcb"] + np.repeat(rng.normal(0, 0.1, 120), 2))


@pytest.fixture(scope="module")
def saved(people, tmp_path_factory):
    roles = {"x": "age", "response": "pcb", "pool": "vial"}
    folder = tmp_path_factory.mktemp("fits")
    full = pb.read_pools(people, **roles, group="sex", covariates="bmi")
    pb.fit(full, **QUICK).save(folder / "full.nc")
    pb.fit(pb.read_pools(people, **roles), **QUICK).save(folder / "plain.nc")
    return folder


def test_fit_hands_every_option_to_the_library(run, people, monkeypatch):
    people.to_csv("study.csv", index=False)
    calls = []

    def record(data, **options):
        calls.append((data, options))
        raise pb.InputError('Lower `assay_cv`, or use family="normal".')

    monkeypatch.setattr(pb, "fit", record, raising=False)

    done = run(
        "fit study.csv --x age --response pcb --pool vial --out out --group sex --weight weight "
        "--covariate bmi --replicate again --family lognormal --assay-sd 0.1 --assay-cv 0.05 "
        "--no-adaptive --degree 1 --kernel gaussian --bandwidth 9 --target-accept 0.95 "
        "--prior spread_step=0.3 --prior stiffness_mean=-1 --latent sampled --chains 2"
    )

    data, options = calls[0]
    assert set(data.group) == set(people["sex"])
    assert_allclose(data.weight, people["weight"])
    assert (list(data.covariates), data.pool_measurements.shape) == (["bmi"], (120, 2))
    expected = {"family": "lognormal", "assay_sd": 0.1, "assay_cv": 0.05, "adaptive": False}
    expected |= {"degree": 1, "kernel": "gaussian", "bandwidth": 9, "target_accept": 0.95}
    expected |= {"priors": pb.Priors(spread_step=0.3, stiffness_mean=-1), "latent": "sampled"}
    assert {name: options[name] for name in expected} == expected
    assert done.err == 'Error: Lower --assay-cv, or use --family "normal".\n'


def test_each_answer_is_the_librarys(run, saved):
    done = run(
        f"ask {saved}/full.nc --slope --median --quantiles 0.5,0.9 --above 0 --difference 60,20 "
        "--ratio =male,[red]female --effects --population-mean --predictive-check --grid 30,50 "
        "--out answers"
    )

    result, grid = pb.load(saved / "full.nc"), [30, 50]
    expected = {
        "slope": result.slope(grid),
        "median": result.median(grid),
        "quantiles": result.quantiles([0.5, 0.9], grid),
        "share_above": result.share_above(0, grid),
        "difference": result.difference(x=(60, 20)),
        "ratio": result.ratio(group=("=male", "[red]female"), grid=grid),
        "effects": result.summarize("effect"),
        "population_mean": result.population_mean(),
        "predictive_check": result.predictive_check(),
    }
    assert (done.code, done.err) == (0, "")
    for name, bands in expected.items():
        written = pd.read_csv(f"answers/{name}.csv")["estimate"]
        assert_allclose(written, bands["estimate"].to_numpy().ravel())
    assert set(pd.read_csv("answers/slope.csv")["group"]) == {"'=male", "[red]female"}
    assert "[red]female" in done.out
    assert "p_value" in done.out
    assert Path("answers/predictive_check.png").read_bytes().startswith(b"\x89PNG")


def test_without_a_question_a_fit_with_no_curve_writes_its_coefficients(run, people):
    pb.Model("pcb ~ sex", people, pool="vial", family="normal").fit(1, draws=50).save("fit.nc")

    assert "Agreement" in run("ask fit.nc --check --out answers").out
    assert len(pd.read_csv("answers/coefficients.csv")) == 2


@pytest.mark.parametrize("question", ["", "--grid 30", "--slope"])
def test_the_folder_is_checked_before_the_fit_is_read(run, question):
    Path("answers").mkdir()
    for name in ("bands.csv", "slope.csv"):
        Path("answers", name).touch()

    assert "already holds" in run(f"ask absent.nc {question} --out answers").err


def test_without_a_question_the_summary_or_the_curve_is_printed(run, saved):
    result = pb.load(saved / "plain.nc")

    assert run(f"ask {saved}/plain.nc --check").out == f"{result}\n\n{result.check()}\n"
    assert str(pb.Priors()) in run(f"ask {saved}/plain.nc --priors").out
    estimate = float(result.predict([33])["estimate"][0])
    assert f"{estimate:.4g}" in run(f"ask {saved}/plain.nc --grid 33").out
    assert not list(Path().iterdir())


def test_compare_puts_the_fit_with_the_real_covariate_first(run, saved):
    done = run(f"compare {saved}/plain.nc {saved}/full.nc --out out")

    assert done.code == 0
    assert [Path(name).stem for name in pd.read_csv("out/comparison.csv")["fit"]] == [
        "full",
        "plain",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ask {}/full.nc --difference 60", "two groups or two values"),
        ("ask {}/full.nc --ratio cats,dogs", "no group 'cats', 'dogs'"),
        ("ask {}/absent.nc", "Cannot read"),
        ("compare {}/full.nc", "two or more"),
        ("fit f.csv --x a --response b --pool c --out o --prior spread=1", "'spread_sd'"),
    ],
)
def test_a_bad_question_gets_a_message(run, saved, line, message):
    done = run(line.format(saved))

    assert done.code == 2
    assert message in done.err


def test_a_formula_fit_gives_coefficients_predictions_and_tables(run, people):
    model = pb.Model("pcb ~ age + sex", people, pool="vial", family="normal")
    result = model.fit(1, "laplace", draws=50)
    result.save("fit.nc")
    rows = pd.DataFrame({"age": [30, 50], "sex": "=male"})
    rows.to_csv("rows.csv", index=False)
    standard = pd.DataFrame({"age": [30, 50, 60], "n": [3, 1, 2]})
    standard.to_csv("standard.csv", index=False)

    done = run(
        "ask fit.nc --coefficients --predict rows.csv --by sex --bins age=40 --out out "
        "--statistics mean,p95 --population standard.csv --population-weight n"
    )

    assert done.code == 0, done.err
    assert "40+" in done.out
    cells = (["sex", "age"], {"age": [40]}, ["mean", "p95"])
    expected = {
        "coefficients": result.coefficients(),
        "predict": result.predict(rows),
        "table": result.table(*cells, population=standard, population_weight="n"),
    }
    for name, answer in expected.items():
        assert_allclose(pd.read_csv(f"out/{name}.csv")["upper"], answer["upper"])
    assert "not a variable of the model" in run("ask fit.nc --by bmi").err
    assert "as in age=20,40" in run("ask fit.nc --bins 40").err


def test_an_average_contrast_is_printed_and_written(run, people):
    fit = pb.Model("pcb ~ age + sex", people, pool="vial").fit(1, "laplace", draws=50)
    fit.save("fit.nc")
    asked = "--kind difference --bins age=40 --statistics mean,p95 --no-discrepancy --out answers"

    done = run(f"ask fit.nc --average-contrast sex --reference =male {asked}")

    assert "against sex =male" in done.out
    expected = fit.average_contrast(
        "sex", "=male", ["mean", "p95"], "difference", bins={"age": [40]}, discrepancy=False
    )
    assert_allclose(pd.read_csv("answers/average_contrast.csv")["sd"], expected["sd"])
    assert "+0.5" in run("ask fit.nc --average-contrast age --step 0.5").out
    assert "belong to --average-contrast" in run("ask fit.nc --kind ratio").err


def test_weeks_and_a_forecast(run):
    pools = pd.DataFrame({"date": pd.date_range("2024-06-03", periods=42), "n": 20})
    pools["positive"] = np.arange(42) % 3 == 0
    fit = pb.Model("positive ~ date", pools, size="n", family="binary").fit(1, draws=50)
    fit.save("fit.nc")

    both = run("ask fit.nc --bins date=week --per 1000 --forecast next --threshold 20 --out a")
    alone = run("ask fit.nc --per 1000 --forecast 2024-07-21,2024-07-28 --out b")

    assert (both.code, alone.code, run("ask fit.nc --threshold 20").code) == (0, 0, 2)
    assert list(pd.read_csv("a/table.csv")["date"]) == [f"2024-W{k}" for k in range(23, 29)]
    columns = ["estimate", "probability_above"]
    expected = fit.forecast(per=1000, threshold=20)[columns]
    assert_allclose(pd.read_csv("a/forecast.csv")[columns], expected, rtol=1e-5)
    assert [path.name for path in Path("b").iterdir()] == ["forecast.csv"]
    assert len(pd.read_csv("b/forecast.csv")) == 2
