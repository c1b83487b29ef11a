"""What a fit with a pooled exposure answers beyond its coefficients."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

pytestmark = pytest.mark.slow
QUICK = {"seed": 1, "draws": 100, "progress": False}


@pytest.fixture(scope="module")
def fit(state):
    return state().fit(**QUICK)


@pytest.mark.filterwarnings("ignore:The exposure's formula has")
def test_the_true_confounder_predicts_left_out_pools_better(state):
    # A Pareto k needs the usual number of draws.
    models = state(), state("y ~ x + sex", exposure="x ~ sex")
    fit, without = (model.fit(1, progress=False) for model in models)

    ranking = pb.compare({"without age": without, "with age": fit})

    assert ranking.index[0] == "with age"
    assert fit.loo().sizes["pool"] == 120
    with pytest.raises(pb.InputError, match="same outcome"):
        pb.compare({"y": fit, "z": state("z ~ x").fit(**QUICK)})


def test_replicated_pools_differ_by_outcome_as_the_measured_ones_do(fit, study):
    replicas = fit.idata.posterior_predictive["pool_value"].mean(("chain", "draw")).to_series()
    pools = study.groupby("pool")[["x", "y"]].first()

    found = pools.assign(replica=replicas).groupby("y").mean()

    assert_allclose(found["replica"], found["x"], rtol=0.05)
    assert fit.predictive_check()["p_value"].min() > 0.01


def test_quartiles_have_the_odds_ratios_of_the_peoples_own_exposures(fit, study):
    means = study.groupby(pd.qcut(study["own"], 4), observed=True)["own"].mean().to_numpy()

    found = fit.by_quartile()

    slope = float(fit.coefficients().sel(term="x").estimate)
    assert_allclose(np.log(found.estimate), slope * (means[1:] - means[0]), rtol=0.15)
    assert_allclose(found.starts_at, study["own"].quantile([0.25, 0.5, 0.75]), rtol=0.1)
    assert_allclose(pb.summarize(fit.draws.by_quartile()).upper, found.upper)


@pytest.mark.filterwarnings("ignore:The exposure's formula has")
def test_average_contrasts_use_each_persons_own_exposure(state):
    fit = state("z ~ I(x ** 2) + x:sex").fit(**QUICK)
    beta, x = fit.idata.posterior["coefficient"], fit.individuals()
    names = "x:sex[f]", "x:sex[m]", "I(x ** 2)"
    female, male, square = (beta.sel(term=name, drop=True) for name in names)

    by_sex = fit.average_contrast("sex", kind="difference", discrepancy=False)
    by_step = fit.average_contrast("x", step=1, kind="difference", discrepancy=False)

    assert_allclose(by_sex["estimate"], ((male - female) * x).mean(), atol=0.01)
    rise = square * (2 * x + 1) + female.where(x["sex"] == "f", male)
    assert_allclose(by_step["estimate"], rise.mean(), atol=0.01)
