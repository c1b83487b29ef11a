from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pooled_bayes as pb

LINE = "density study.csv --x age --response pcb --pool vial --out out"


def test_the_tables_hold_what_the_library_gives(run, study):
    middle, high = study.x.mean(), study.response.max()

    grids = f"--grid {middle} --y-grid 0:{high}:9"
    done = run(f"{LINE} {grids} --quantiles 0.5,0.9 --resamples 20 --seed 1")

    assert done.code == 0
    options = {"probabilities": [0.5, 0.9], "n_resamples": 20, "seed": 1}
    expected = pb.density(study, [middle], np.linspace(0, high, 9), **options)
    for file, name in (("density", "cdf"), ("quantiles", "quantiles_upper")):
        assert_allclose(pd.read_csv(f"out/{file}.csv")[name], expected[name][0], atol=1e-9)
        assert Path(f"out/{file}.png").read_bytes().startswith(b"\x89PNG")
    assert "90%" in done.out


def test_a_saved_posterior_is_laid_over(run, study):
    pb.fit(study, inference="closed-form", seed=1).save("fit.nc")

    assert run(LINE).code == 0
    plain = Path("out/density.png").read_bytes()
    assert run(f"{LINE} --posterior fit.nc --overwrite").code == 0

    assert Path("out/density.png").read_bytes() != plain


def test_stratified_pools_are_taken_with_the_approximation_stated(run, study):
    table = pd.read_csv("study.csv")
    table.assign(sex=np.where(table["vial"] % 2, "f", "m")).to_csv("study.csv", index=False)

    done = run(f"{LINE} --design mixed --covariate sex")

    assert done.code == 0
    assert "Stratified pools: the mean follows 'age', 'sex'" in done.out
    assert pd.read_csv("out/quantiles.csv")["quantiles"].min() > 0


def test_a_refusal_writes_nothing(run, study):
    done = run(f"{LINE} --derivative 1")

    assert done.code == 2
    assert "random pools only" in done.err
    assert not Path("out").exists()


def test_dates_are_shown_as_dates(run, study):
    days = pd.to_timedelta((study.x - study.x.min()) / np.ptp(study.x) * 300, "D").round("D")
    table = pd.read_csv("study.csv").assign(age=pd.Timestamp("2020-01-01") + days)
    table.to_csv("study.csv", index=False)

    done = run(LINE)

    assert done.code == 0
    assert "2020-05-30" in done.out
