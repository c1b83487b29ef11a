"""Simulation-based calibration of the sampled posterior, with and without the individuals.

python -m benchmarks.curves.calibration [--replications 200]

A truth drawn from the prior must have a uniform rank among the draws from its data's posterior.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import chisquare

import pooled_bayes as pb
from pooled_bayes.data.pooled import mix, with_values
from pooled_bayes.inference.laplace.draws import laplace_draws
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.nuts.draws import nuts_draws
from pooled_bayes.inference.options import Sampling
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.priors import Units

POINTS = np.array([0.1, 0.5, 0.9])
PRIORS = pb.Priors(
    polynomial_sd=1, stiffness_mean=4, stiffness_sd=1, stiffness_step=1, tension_sd=1, spread_sd=0.5
)
KEPT, THINNING, BINS = 59, 4, 10


def specification(data, family):
    """The model in fixed units: the usual ones depend on the data, which a prior here must not."""
    spec = CurveSpecification(data, family=family, bandwidth=0.34, priors=PRIORS)
    spec.set_units(Units(0.0, 1.0))
    return spec


def quantities(spec, theta, phi):
    draws = spec.parameters(theta, phi)
    law = spec.people(draws, pd.DataFrame({"x": POINTS}))
    named = {f"curve at {x}": law.location[:, k] for k, x in enumerate(POINTS)}
    named["log dispersion"] = law.log_dispersion[:, 1]
    for name in ("log_stiffness", "log_tension"):
        named[name] = phi[:, spec.where["curve", name]][:, 1]
    return named


def ranks(layout, family, individuals, rng):
    """Each person is drawn and then pooled, so the data owe nothing to the tabulated law."""
    spec = specification(layout, family)
    truth = spec.draw_prior(rng, 1)
    law = spec.people(spec.parameters(*truth), spec.pools.table)
    links = spec.family.quantile(rng.normal(size=layout.n_people), Summary(*law[:2]), {})
    pools = mix(layout, spec.family.link.inverse(links[0]))
    spec = specification(with_values(layout, pools), family)
    sampling = Sampling.checked(seed=rng, chains=1, tune=150, draws=KEPT * THINNING)
    draws = nuts_draws(
        laplace_draws(find_mode(spec), 20, rng), sampling, False, individuals=individuals
    )
    drawn, true = quantities(spec, draws.theta, draws.phi), quantities(spec, *truth)
    return {name: int(np.sum(drawn[name][::THINNING] < true[name])) for name in true}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    count, rng = parser.parse_args().replications, np.random.default_rng(1)
    x = np.linspace(0, 1, 60)
    layout = pb.form_pools(x, 1 + x, 3, seed=rng, share=rng.uniform(1, 3, 60))
    for family, individuals in (("normal", True), ("lognormal", True), ("lognormal", False)):
        table = pd.DataFrame(ranks(layout, family, individuals, rng) for _ in range(count))
        case = f"{family}, {'sampled' if individuals else 'integrated'}"
        for name, column in table.items():
            counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
            print(f"{case}, {name}: {counts}, p = {chisquare(counts).pvalue:.3f}", flush=True)


if __name__ == "__main__":
    main()
