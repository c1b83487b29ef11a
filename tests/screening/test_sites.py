"""Plans for a survey of sites."""

import numpy as np
import pytest
from scipy.special import expit, logit

import pooled_bayes as pb
from benchmarks.screening.sites import centre_for, simulated_width


def test_without_clustering_one_pool_a_site_has_the_binomial_precision():
    plan = pb.screening.plan_sites(0.02, 0, width=0.01, sizes=10, pools_per_site=1)

    clear = 0.98**10
    sd = np.sqrt((1 - clear) / (plan.n_sites * clear)) * 0.98 / 10 / (0.02 * 0.98)
    assert plan.width == pytest.approx(
        np.ptp(expit(logit(0.02) + 1.96 * sd * np.r_[-1, 1])), rel=1e-3
    )
    assert 0.00995 < plan.width <= 0.01


def test_the_chance_of_detection_is_that_of_simulation():
    options = {"sizes": 20, "pools_per_site": 5, "sensitivity": 0.8, "specificity": 0.9}
    plan, rng = (
        pb.screening.plan_sites(0.002, 1.5, detection=0.8, **options),
        np.random.default_rng(1),
    )

    each = expit(rng.normal(centre_for(0.002, 1.5), 1.5, (20_000, plan.n_sites, 1)))
    found = (rng.binomial(20, each + np.zeros(5)) > 0) & (rng.random((*each.shape[:2], 5)) < 0.8)

    assert 0.8 <= plan.detection == pytest.approx(found.any(axis=(1, 2)).mean(), abs=0.01)


def test_dear_sites_get_more_pools_and_dear_members_smaller_ones():
    cheap, dear, by_member = (
        pb.screening.plan_sites(0.01, 0.7, width=0.008, **costs)
        for costs in ({"site_cost": 0}, {"site_cost": 200}, {"site_cost": 0, "person_cost": 5})
    )

    assert dear.pools_per_site > cheap.pools_per_site
    assert by_member.size < cheap.size
    assert dear.cost == dear.n_sites * (200 + dear.pools_per_site) == dear.comparison["cost"].min()
    assert f"Sample {dear.n_sites} sites" in str(dear)


@pytest.mark.slow
def test_the_planned_width_is_that_of_fits():
    plan = pb.screening.plan_sites(0.02, 0.7, width=0.012, sizes=10, pools_per_site=8)

    assert simulated_width(plan, 0.02, 0.7, 8)[0] == pytest.approx(plan.width, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"width": None}, "Give a goal"),
        ({"prevalence": 2}, "not a percentage"),
        ({"site_sd": 30}, "in log odds"),
        ({"sizes": []}, "is empty"),
        ({"width": 1e-6}, "No design meets"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pb.InputError, match=message):
        pb.screening.plan_sites(**{"prevalence": 0.02, "site_sd": 0.5, "width": 0.01, **arguments})
