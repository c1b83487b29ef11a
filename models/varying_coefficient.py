"""A covariate whose effect changes with x: E[Y] = m(x) + β(x) (z − mean z).

The covariate may vary within a pool. The main curve m is for a person with the average z. The
formula "y ~ s(x, by=z)" of `pooled_bayes.Model` fits the same in seconds.
"""

import numpy as np

import pooled_bayes as pb


def fit(data, covariate, *, family="normal", **sampler):
    """The posterior of both curves. `result.summarize("coefficient")` gives the bands of β.

    `covariate` names z among the data's covariates. `sampler` holds options of `Blocks.sample`.
    """
    with pb.Blocks(data, family=family) as blocks:
        z = blocks.covariate(covariate)
        z = z - z.mean()
        curve, coefficient = blocks.curve(), blocks.term("coefficient", data.x, by=z)
        blocks.observe(curve(data.x) + coefficient(data.x, by=z), blocks.variance())
    return blocks.sample(**sampler)


def simulate(seed, n_people=300):
    """The arguments of `fit` for a study in which the effect peaks midway, and the true curves."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 1, n_people), rng.normal(0, 1, n_people)

    def coefficient(x):
        return 0.8 * np.exp(-12 * (x - 0.5) ** 2) - 0.2

    def curve(x):
        return 5 + np.sin(2 * np.pi * x) + coefficient(x) * z.mean()

    y = curve(x) + coefficient(x) * (z - z.mean()) + rng.normal(0, 0.4, n_people)
    data = pb.form_pools(x, y, size=3, seed=rng, covariates={"z": z})
    return {"data": data, "covariate": "z"}, {"curve": curve, "coefficient": coefficient}
