"""Estimates, intervals and joint regions."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pooled_bayes as pb
from pooled_bayes.screening import PoolTests, estimate, regions, report, simulate
from pooled_bayes.screening.characteristics import quantities
from pooled_bayes.screening.likelihood import Likelihood
from tests.screening import literal

DROP = stats.chi2.ppf(0.95, 1) / 2


def row(bands, name="prevalence"):
    return [float(bands[part].sel(parameter=name)) for part in ("estimate", "lower", "upper")]


@pytest.mark.parametrize(("interval", "upper"), [("exact", 0.018275), ("profile", 0.009558)])
def test_no_positive_pool(interval, upper):
    with pytest.warns(pb.PooledBayesWarning, match="boundary, at prevalence 0"):
        bands = estimate(PoolTests(8, [0] * 25), 1, 1, interval=interval)

    assert_allclose(row(bands), [0, 0, upper], atol=5e-7)
    assert np.isfinite(bands.to_dataarray()).all()
    assert bands.attrs["boundary"] == "prevalence"


@pytest.mark.parametrize("interval", ["exact", "profile", "wald"])
def test_every_pool_positive(interval):
    with pytest.warns(pb.PooledBayesWarning, match="boundary, at prevalence 1"):
        bands = estimate(PoolTests(6, [1] * 12), 1, 1, interval=interval)

    value, lower, _ = row(bands)
    assert value == 1
    assert 0.1 < lower < 0.3
    assert np.isfinite(bands.to_dataarray()).all()


@pytest.mark.parametrize("interval", ["exact", "profile"])
def test_one_positive_pool(interval):
    value, lower, _ = row(estimate(PoolTests(10, [1] + [0] * 14), 1, 1, interval=interval))

    assert value == pytest.approx(0.006876, abs=5e-7)
    assert lower > 0


def test_pools_with_single_tests():
    tests = PoolTests([5] * 40 + [1] * 10, [1, 0] * 20 + [1, 1] + [0] * 8)

    assert_allclose(row(estimate(tests, 1, 1)), [0.1339, 0.0871, 0.1930], atol=5e-5)


def test_exact_limits_put_the_count_in_each_tail():
    _, lower, upper = row(estimate(PoolTests(4, [1] * 9 + [0] * 21), 0.9, 0.95, interval="exact"))
    chance = [1 - literal.cell((p, 0.9, 0.95), 4, False, 0, 0) for p in (lower, upper)]

    assert_allclose([stats.binom.sf(8, 30, chance[0]), stats.binom.cdf(9, 30, chance[1])], 0.025)


def test_exact_limits_say_that_they_leave_retests_out():
    with pytest.warns(pb.PooledBayesWarning, match="retests were left out"):
        estimate(PoolTests(4, [1, 0, 0], [1, 0, 0]), 0.9, 0.95, interval="exact")


@pytest.mark.parametrize("fixed", [{}, {"sensitivity": 0.88}, {"specificity": 0.96}])
def test_profile_limits_lower_the_printed_likelihood_by_the_critical_value(mixed, fixed):
    names, bands = ["prevalence", "sensitivity", "specificity"], estimate(mixed, **fixed)

    def highest(held):
        free = [name for name in names if name not in held]

        def loss(values):
            theta = held | dict(zip(free, values, strict=True))
            return -literal.log_likelihood(*(theta[name] for name in names), mixed)

        start, options = [row(bands, name)[0] for name in free], {"xatol": 1e-6, "fatol": 1e-6}
        bounds = [(0, 1)] * len(free)
        return -optimize.minimize(
            loss, start, method="Nelder-Mead", bounds=bounds, options=options
        ).fun

    top = literal.log_likelihood(*bands["estimate"].values[:3], mixed)
    assert highest(fixed) == pytest.approx(top, abs=1e-5)
    for name in set(names) - set(fixed):
        drops = [top - highest(fixed | {name: end}) for end in row(bands, name)[1:]]
        assert_allclose(drops, DROP, atol=1e-3)
    for name, value in fixed.items():
        assert row(bands, name) == [value] * 3


@pytest.mark.filterwarnings(
    "ignore:These tests do not determine",
    "ignore:The estimate is on the boundary",
    "ignore:.*implausibly low",
)
@pytest.mark.parametrize("seed", range(12))
def test_no_point_of_a_grid_beats_the_estimate_or_its_limits(seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0, 0.7, 0.8], [0.25, 1, 1])
    design = {"size": [1, 4, 9], "n_pools": rng.integers(3, 60, 3), "retest": [0, 0.5, 1][seed % 3]}
    tests = simulate(*truth, **design, seed=seed)
    grid = np.stack(np.meshgrid(*[np.sin(np.linspace(0, np.pi / 2, 50)) ** 2] * 3), -1)
    grid = np.clip(grid[grid[..., 1] + grid[..., 2] >= 1], 1e-9, 1 - 1e-9)
    heights = literal.log_likelihood(*grid.T, tests)

    bands = estimate(tests, "estimate", "estimate")

    top = literal.log_likelihood(*bands["estimate"].values[:3], tests)
    assert top >= heights.max() - 1e-6
    inside = quantities(grid[heights >= top - DROP], *tests._tally.sizes)
    assert np.all(bands["lower"] <= inside.min(axis=0) + 1e-5)
    assert np.all(bands["upper"] >= inside.max(axis=0) - 1e-5)
    proportions = bands.drop_sel(parameter="tests_per_person")
    assert proportions["lower"].min() >= 0
    assert proportions["upper"].max() <= 1
    assert np.isfinite(bands.to_dataarray()).all()


def test_a_million_specimens_are_a_few_counts_and_the_intervals_agree():
    tests = simulate(0.05, 0.95, 0.95, size=5, n_pools=200_000, seed=1)

    profile, wald = estimate(tests), estimate(tests, interval="wald")

    assert tests._tally.count.size <= 7
    assert np.all(np.abs(profile["estimate"][:3] - [0.05, 0.95, 0.95]) < 4 * profile["sd"][:3])
    for end in ("lower", "upper"):
        assert np.all(np.abs(profile[end] - wald[end]) < 0.05 * wald["sd"])


def test_validation_counts_identify_pools_of_one_size():
    bands = estimate(PoolTests(5, [1] * 30 + [0] * 70), (90, 100), (196, 200))

    expected = 1 - ((0.9 - 0.3) / (0.9 + 0.98 - 1)) ** (1 / 5)
    assert_allclose(bands["estimate"][:3], [expected, 0.9, 0.98], atol=1e-6)
    assert bands["sd"][1] == pytest.approx(0.03, rel=1e-4)


def test_kenya_is_not_handed_over_as_a_plain_answer(kenya):
    with pytest.warns(pb.PooledBayesWarning) as caught:
        bands = estimate(kenya)
    page = report(kenya)

    assert_allclose(bands["estimate"][:3], [0.0301, 1, 0.8369], atol=5e-5)
    assert bands["estimate"][1] == 1
    assert bands.attrs["boundary"] == "sensitivity"
    assert page.cautions == tuple(str(warning.message) for warning in caught)
    assert "implausibly low" in page.cautions[0]
    assert "7.5% retested positive" in page.cautions[0]
    assert page.counts["observed"].tolist() == [175, 10, 34, 19, 8, 4]
    assert_allclose(page.counts.iloc[:, 2:].sum(), 250)
    weak, strong = page.priors["estimate"].sel(parameter="prevalence")
    assert 0.04 < weak < 0.06 < strong < 0.08
    assert str(page).index("CAUTION") < str(page).index("0.0301") < str(page).index("under weak")
    assert "strong prior, positives cluster" in page._repr_html_()
    assert len(page.plot()) == 2


def test_a_report_with_known_accuracy_has_no_priors():
    page = report(PoolTests(5, [1] * 30 + [0] * 70), sensitivity=0.95, specificity=(99, 100))

    assert page.priors is None
    assert page.cautions == ()
    assert "nothing to test" in str(page)
    assert page.plot()[0].get_xlabel() == "result"


def test_pools_formed_by_a_covariate_are_flagged():
    tests = simulate(0.1, size=4, n_pools=100, x=np.arange(400), retest=False, seed=1)

    with pytest.warns(pb.PooledBayesWarning, match="similar 'x'"):
        estimate(tests, 1, 1)


@pytest.mark.parametrize(
    ("tests", "options", "message"),
    [
        (PoolTests(5, [0, 1, 0]), {"specificity": 1}, "sensitivity cannot be identified"),
        (PoolTests([5, 5, 2], [0, 1, 0]), {}, "two sizes with no retests"),
        (PoolTests(5, [0, 1], [0, 0]), {"sensitivity": 1, "specificity": 1}, "pool 1 retested"),
        (PoolTests(5, [0, 1], [0, 1]), {"sensitivity": 95}, "`sensitivity`.*percentage"),
        (PoolTests(5, [0, 1], [0, 1]), {"sensitivity": (100, 95)}, "number correct"),
        (PoolTests(5, [0, 1], [0, 1]), {"sensitivity": 0.9, "specificity": 0.05}, "chance"),
        (PoolTests(5, [0, 1], [0, 1]), {"interval": "exact"}, "not fixed"),
        (PoolTests(5, [0, 1], [0, 1]), {"interval": "score"}, "`interval`"),
        (PoolTests(5, [0, 1], [0, 1]), {"level": 95}, "`level`"),
        (
            PoolTests(5, [0] * 99),
            {"sensitivity": 1, "specificity": 0.9, "interval": "exact"},
            "empty",
        ),
        ([0, 1], {}, "PoolTests"),
    ],
)
def test_what_cannot_be_estimated_is_refused(tests, options, message):
    with pytest.raises(pb.InputError, match=message):
        estimate(tests, **options)


def test_joint_statistics_match_their_formulas(mixed):
    joint, point = regions(mixed), np.array([0.11, 0.9, 0.95])
    information, gap = Likelihood(mixed).information, point - joint.estimate

    def height(theta):
        return literal.log_likelihood(*theta, mixed)

    score = (
        np.array([height(point + step) - height(point - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    )
    expected = {
        "likelihood-ratio": 2 * (height(joint.estimate) - height(point)),
        "score": score @ np.linalg.solve(information(point), score),
        "wald": gap @ information(joint.estimate) @ gap,
    }
    for method, value in expected.items():
        assert joint.statistic(point, method) == pytest.approx(value, rel=1e-5)
        assert joint.contains([joint.estimate, [0.3, 0.9, 0.9]], method).tolist() == [True, False]
    assert joint.volume() == pytest.approx(joint.volume("wald"), rel=0.05)


def test_regions_are_drawn_for_each_pair_of_free_parameters(mixed):
    assert [ax.get_ylabel() for ax in regions(mixed, sensitivity=0.88).plot()] == ["specificity"]
    with pytest.raises(pb.InputError, match="no joint region"):
        regions(mixed, sensitivity=0.88, specificity=0.96)
    with pytest.raises(pb.InputError, match="`point`"):
        regions(mixed).contains([0.1, 0.9])


def test_flawless_data_have_no_wald_region_but_can_be_drawn():
    joint = regions(simulate(0.05, size=3, n_pools=200, seed=1))

    assert len(joint.plot()) == 3
    with pytest.raises(pb.InputError, match="no Wald region"):
        joint.volume("wald")


def test_the_likelihood_side_imports_neither_pymc_nor_matplotlib():
    code = (
        "import sys, pooled_bayes as pb; s = pb.screening; s.fit;"
        "s.report(s.simulate(0.1, size=4, n_pools=50, seed=1));"
        "sys.exit(bool({'pymc', 'arviz', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
