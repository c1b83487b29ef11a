"""The widths that `plan_sites` expects, against those of simulated surveys.

python -m benchmarks.screening.sites
"""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtri

import pooled_bayes as pb

# The prevalence, the sites' sd, the width, the pools' size and their number at a site.
SETTINGS = [(0.01, 0.5, 0.006, 25, 8), (0.02, 1.0, 0.015, 10, 16), (0.002, 0.7, 0.002, 50, 4)]
N_SURVEYS = 30


def centre_for(prevalence, sd):
    scores = ndtri((np.arange(20_000) + 0.5) / 20_000)
    return brentq(lambda centre: expit(centre + sd * scores).mean() - prevalence, -30, 10)


def simulated_width(plan, prevalence, sd, n_surveys):
    """The mean width of the interval for the mean over all sites, and its standard error."""
    rng, widths, centre = np.random.default_rng(1), [], centre_for(prevalence, sd)
    for _ in range(n_surveys):
        each = expit(rng.normal(centre, sd, plan.n_sites))
        table = pd.DataFrame({"site": range(plan.n_sites), "pools": plan.pools_per_site})
        table["positive"] = rng.binomial(plan.pools_per_site, 1 - (1 - each) ** plan.size)
        options = {"size": plan.size, "n_pools": "pools", "family": "binary"}
        fit = pb.Model("positive ~ (1 | site)", table, **options).fit(1, draws=250, progress=False)
        found = fit.table()
        widths.append((found["upper"] - found["lower"]).item())
    return np.mean(widths), np.std(widths, ddof=1) / np.sqrt(n_surveys)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for prevalence, sd, width, size, n_pools in SETTINGS:
        plan = pb.screening.plan_sites(
            prevalence, sd, width=width, sizes=size, pools_per_site=n_pools
        )
        mean, error = simulated_width(plan, prevalence, sd, N_SURVEYS)
        print(
            f"{prevalence}, {plan.n_sites} sites: {plan.width / mean:.2f} ± {error / mean:.2f}",
            flush=True,
        )
