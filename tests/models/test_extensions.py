"""A term and a family from outside the package work wherever the built-in ones do."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pooled_bayes as pb
from models import shifted_lognormal, steps
from pooled_bayes.model.formulas.building import TERMS

POINTS = {steps: np.array([25.0, 45, 75]), shifted_lognormal: np.array([0.1, 0.5, 0.8])}
SAID = {steps: "random walk over bands", shifted_lognormal: "above a background"}


@pytest.mark.parametrize("module", POINTS)
@pytest.mark.parametrize("inference", ["laplace", pytest.param("nuts", marks=pytest.mark.study)])
def test_it_is_fitted_tabulated_saved_and_reported(module, inference, tmp_path):
    (study, truth), x = module.simulate(seed=2), POINTS[module]

    fit = module.fit(**study, seed=1, inference=inference, chains=2)
    fit.save(tmp_path / "fit.nc")

    bands, loaded = fit.predict(x), pb.load(tmp_path / "fit.nc")
    assert np.all(np.abs(bands.estimate - truth["curve"](x)) < 3 * bands.sd)
    assert np.all(bands.sd < 0.08 * bands.estimate)
    assert fit.check().passed
    xr.testing.assert_allclose(loaded.predict(x), bands)
    assert_allclose(loaded.table().estimate[0], study["table"]["y"].mean(), rtol=0.02)
    assert SAID[module] in loaded.report(tmp_path / "r.html").read_text(encoding="utf-8")
    if module is shifted_lognormal:
        shape = fit.summarize("shape")
        assert abs(shape.estimate - 0.4) < 3 * shape.sd < 0.35


def test_a_saved_fit_needs_the_term_that_it_was_made_with(tmp_path, monkeypatch):
    steps.fit(**steps.simulate(1, 120)[0], seed=1, draws=10).save(tmp_path / "fit.nc")

    monkeypatch.setattr(
        steps.Steps, "basis", lambda self, x: np.ones((x.size, self.edges.size + 1))
    )
    with pytest.raises(pb.InputError, match="its basis has changed"):
        pb.load(tmp_path / "fit.nc")
    monkeypatch.delitem(TERMS, "steps")
    with pytest.raises(pb.InputError, match="import the module that registers it"):
        pb.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("changes", "formula", "message"),
    [
        ({"name": "s"}, "", "cannot be named"),
        ({"name": "log"}, "", "cannot be named"),
        ({}, "y ~ own(age, height=2)", "own.x, width="),
        ({"basis": lambda self, x: x}, "y ~ own(age)", "a row of finite numbers"),
        ({"penalties": lambda self: [-np.eye(6)]}, "y ~ own(age)", "positive semidefinite"),
    ],
)
def test_a_term_that_cannot_work_is_refused(changes, formula, message, monkeypatch):
    monkeypatch.setitem(TERMS, "own", None)

    def use():
        pb.register_term(type("Own", (steps.Steps,), {"name": "own", **changes}))
        steps.fit(**steps.simulate(1, 120)[0], formula=formula)

    with pytest.raises(pb.InputError, match=message):
        use()
