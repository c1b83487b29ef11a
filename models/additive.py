"""Two additive curves: E[Y] = m(x) + g(z), where g averages to zero over the study's people.

Both variables may vary within a pool, and may be correlated. The formula "y ~ s(x) + s(z)" of
`pooled_bayes.Model` fits the same in seconds.
"""

import numpy as np

import pooled_bayes as pb


def fit(data, covariate, *, family="normal", **sampler):
    """The posterior of both curves. `result.summarize("second")` gives the bands of g over z.

    `covariate` names z among the data's covariates. `sampler` holds options of `Blocks.sample`.
    """
    with pb.Blocks(data, family=family) as blocks:
        z = blocks.covariate(covariate)
        curve, second = blocks.curve(), blocks.term("second", z)
        blocks.observe(curve(data.x) + second(z), blocks.variance())
    return blocks.sample(**sampler)


def simulate(seed, n_people=300):
    """The arguments of `fit` for a study in which x and z are correlated, and the true curves."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 1, n_people)
    z = np.where(rng.random(n_people) < 0.3, x, rng.uniform(0, 1, n_people))

    def curve(x):
        return 5 + np.sin(2 * np.pi * x)

    def bump(z):
        return 1.5 * np.exp(-15 * (z - 0.6) ** 2)

    def second(at):
        return bump(at) - bump(z).mean()

    y = curve(x) + second(z) + rng.normal(0, 0.4, n_people)
    data = pb.form_pools(x, y, size=3, seed=rng, covariates={"z": z})
    return {"data": data, "covariate": "z"}, {"curve": curve, "second": second}
