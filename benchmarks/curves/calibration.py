"""Simulation-based calibration of the sampled posterior, with the individuals as unknowns.

python -m benchmarks.curves.calibration [--replications 200]

A truth drawn from the prior must have a uniform rank among the draws from its data's posterior.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import chisquare

import pooled_bayes as pb
from pooled_bayes.data.pooled import with_values
from pooled_bayes.estimators.latent.model import Units
from pooled_bayes.inference.options import Sampling
from pooled_bayes.posterior.curves import Curves
from pooled_bayes.posterior.fitting import sample_latent
from pooled_bayes.posterior.predictive import draw_prior
from pooled_bayes.posterior.specification import Specification

POINTS = np.array([0.1, 0.5, 0.9])
PRIORS = pb.Priors(
    polynomial_sd=1, stiffness_mean=4, stiffness_sd=1, stiffness_step=1, tension_sd=1, spread_sd=0.5
)
KEPT, THINNING, BINS = 59, 4, 10


def specification(data, family):
    """The model in fixed units: the usual ones depend on the data, which a prior here must not."""
    spec = Specification(data, family=family, bandwidth=0.34, priors=PRIORS)
    spec.units, spec.values = Units(0.0, 1.0), spec.family.link(data.pool_value)
    return spec


def quantities(draws):
    named = {f"curve at {x}": draws["curve"].sel(x=x) for x in POINTS}
    for name in ("log_variance", "log_stiffness", "log_tension"):
        named[name] = draws[name][..., 1]
    return {name: values.to_numpy()[0] for name, values in named.items()}


def ranks(layout, family, rng):
    truth = draw_prior(specification(layout, family), POINTS, 1, rng)
    spec = specification(with_values(layout, truth["pool_value"].to_numpy()[0, 0]), family)
    sampling = Sampling.checked(seed=rng, chains=1, tune=150, draws=KEPT * THINNING)
    draws = sample_latent(spec, True, sampling, False)["posterior"]
    drawn, true = (
        quantities(Curves(spec.family, spec.basis, draws).on_grid(POINTS)),
        quantities(truth),
    )
    return {name: int(np.sum(drawn[name][::THINNING] < true[name])) for name in true}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    count, rng = parser.parse_args().replications, np.random.default_rng(1)
    x = np.linspace(0, 1, 60)
    layout = pb.form_pools(x, 1 + x, 3, seed=rng, share=rng.uniform(1, 3, 60))
    for family in ("normal", "lognormal"):
        table = pd.DataFrame(ranks(layout, family, rng) for _ in range(count))
        for name, column in table.items():
            counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
            print(f"{family}, {name}: {counts}, p = {chisquare(counts).pvalue:.3f}", flush=True)


if __name__ == "__main__":
    main()
