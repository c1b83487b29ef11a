"""The compiled density of exposures and outcomes, against literal ones and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from pooled_bayes.inference.nuts.exposure import people_data
from pooled_bayes.inference.nuts.exposure_loop import log_density
from pooled_bayes.model.exposure import Joint

pytestmark = pytest.mark.slow
LAWS = {
    "normal": lambda mean, variance: stats.norm(mean, np.sqrt(variance)),
    "lognormal": lambda mean, v: stats.lognorm(np.sqrt(v), scale=mean * np.exp(-v / 2)),
    "gamma": lambda mean, variance: stats.gamma(1 / variance, scale=mean * variance),
}
CASES = {
    "case-control": ("y ~ log2(x) * sex + age", "lognormal", None),
    "cohort": ("y ~ x * age", "gamma", "sample"),
    "normal outcome": ("z ~ x + I(x ** 2) + sex", "normal", None),
}


@pytest.fixture(scope="module")
def uneven(study):
    """Pools of 1 to 6, all but one within outcome, with unequal shares and missing outcomes."""
    sizes, rng = np.tile([1, 2, 3, 6], 3), np.random.default_rng(2)
    table = study[: sizes.sum()].assign(pool=rng.permutation(np.repeat(range(sizes.size), sizes)))
    table["share"] = rng.uniform(1, 3, len(table))
    table["share"] /= table.groupby("pool")["share"].transform("sum")
    table["x"] = (table["share"] * table["own"]).groupby(table["pool"]).transform("sum")
    table["y"] = (table["pool"] % 3 == 0) * 1.0
    table.loc[table.index[table["pool"] == 7][1], "y"] = 1.0
    table[["y", "z"]] = table[["y", "z"]].where(table.index.to_series() % 7 > 0, axis=0)
    return table


def some_unknowns(joint, rng):
    """Those of `log_density`, and the outcome's coefficients that they hold."""
    spec, mean, curve = joint.exposure, joint.outcome.mean, joint.dose_response
    beta, rows = mean.coefficients(rng.normal(0, 0.3, mean.size)), len(spec.rows)
    pooled = np.array(spec.family.link(spec.pools.pool_value))
    exposure = rng.normal(size=spec.pools.n_people), *rng.normal([[0.3], [-1]], 0.2, (2, rows))
    outcome = curve.base(beta), curve.slopes(beta), curve.tables(beta)
    scalar = rng.uniform(1, 2, 1) * (joint.prevalence != "sample")
    return [*exposure, pooled, rng.uniform(0.2, 0.8, 1), *outcome, scalar], beta


def literal_exposures(joint, data, unknowns):
    """The density of the exposures and of each pool's idle mean coordinate, with the Jacobian."""
    spec, (free, location, log_dispersion, pooled, *rest) = joint.exposure, unknowns
    order, inverse = np.argsort(spec.pools.pool_index, kind="stable"), spec.family.link.inverse
    pool, row = spec.pools.pool_index[order], spec.row[order]

    def image(point):
        u, values = np.split(point, [free.size])
        links = log_density(data, (u, location, log_dispersion, values, *rest))[1]
        return np.r_[inverse(links), np.bincount(pool, u) / np.sqrt(np.bincount(pool))]

    point = np.r_[free, pooled]
    x, idle = np.split(image(point), [free.size])
    jacobian = [(image(point + h) - image(point - h)) / 2e-3 for h in 1e-3 * np.eye(point.size)]
    law = LAWS[spec.family.name](inverse(location[row]), np.exp(log_dispersion[row]))
    total = law.logpdf(x).sum() + stats.norm.logpdf(idle).sum() + np.linalg.slogdet(jacobian)[1]
    return x[np.argsort(order)], total


def literal_outcomes(joint, unknowns, beta, x):
    spec, rows, y = joint.exposure, joint.outcome.rows, joint.outcome.pools.pool_value
    (scalar,), row = unknowns[-1], spec.row[joint.known]

    def predictor(values):
        return joint.outcome.mean(beta, rows.assign(x=values))

    if not joint.binary:
        return stats.norm.logpdf(y, predictor(x[joint.known]), np.exp(scalar / 2)).sum()

    def sampled(values):
        """The chance of being a control, and that of being a case times the oversampling."""
        risk = expit(predictor(values) - scalar)
        return np.array([1 - risk, risk * np.exp(scalar)])

    law = LAWS[spec.family.name](np.exp(unknowns[1][row]), np.exp(unknowns[2][row]))
    scores = np.linspace(-5, 5, 41)
    totals = [sampled(law.ppf(p)).sum(axis=0) for p in stats.norm.cdf(scores)]
    total = np.average(totals, axis=0, weights=stats.norm.pdf(scores))
    return np.log(np.choose(y.astype(int), sampled(x[joint.known])) / total).sum()


@pytest.mark.parametrize("case", CASES)
def test_the_loop_has_the_literal_density(state, uneven, case):
    formula, family, prevalence = CASES[case]
    options = {"exposure_family": family, "prevalence": prevalence, "share": "share"}
    joint, rng, gaps = (
        Joint.of(state(formula, uneven, **options)._spec),
        np.random.default_rng(1),
        [],
    )
    data, pools = people_data(joint), joint.exposure.pools
    assert joint.by_outcome == (case == "case-control")

    for _ in range(3):
        unknowns, beta = some_unknowns(joint, rng)
        x, literal = literal_exposures(joint, data, unknowns)
        literal += literal_outcomes(joint, unknowns, beta, x)
        gaps.append(log_density(data, tuple(unknowns))[0][0] - literal)
        assert_allclose(np.bincount(pools.pool_index, pools.share * x), pools.pool_value, 1e-6)

    # The quantiles come from a table, and the densities differ by tens between the points.
    assert np.ptp(gaps) < 0.02


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ s(x, by=sex) + age", "gengamma"), ("y ~ x * age", "gamma"), ("z ~ x", "normal")],
)
def test_the_loop_has_its_own_gradient(state, uneven, formula, family):
    joint = Joint.of(state(formula, uneven, exposure_family=family, share="share")._spec)
    data, rng = people_data(joint), np.random.default_rng(1)
    unknowns = some_unknowns(joint, rng)[0]

    for k, gradient in enumerate(log_density(data, tuple(unknowns))[2:]):
        step = 1e-6 * rng.normal(size=gradient.size)
        up, down = (
            log_density(data, (*unknowns[:k], unknowns[k] + move, *unknowns[k + 1 :]))[0][0]
            for move in (step, -step)
        )
        assert (up - down) / 2 == pytest.approx(gradient @ step, rel=1e-3, abs=1e-9), k


@pytest.mark.parametrize(
    "terms", ["log2(x) * sex", "x:age + sqrt(x)", "s(x, by=sex)", "s(age, by=x)", "x + (x | sex)"]
)
def test_on_their_grid_the_tables_give_the_formulas_own_predictor(state, terms):
    joint, rng = Joint.of(state(f"y ~ {terms}")._spec), np.random.default_rng(1)
    mean, rows, grid = joint.outcome.mean, joint.outcome.rows, np.exp(joint.dose_response.grid)
    beta = mean.coefficients(rng.normal(0, 0.3, mean.size))
    x = rng.choice(grid[(grid > rows["x"].min()) & (grid < rows["x"].max())], len(rows))

    found = joint.dose_response(beta[None], x[None])[0]

    assert_allclose(found, mean(beta, rows.assign(x=x)), rtol=0, atol=1e-8)
