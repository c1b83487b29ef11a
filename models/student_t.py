"""Heavy-tailed individuals: Y = m(x) + σ(x) u, where u is Student-t with unknown `nu`.

A sum of Student-t variables has no simple density, so each person's response is an unknown that
is held to its pool's value. One extreme member then explains an extreme pool, and the curve stays.
"""

import numpy as np
import pymc as pm

import pooled_bayes as pb


def fit(data, **sampler):
    """The posterior of the mean curve. `result.summarize("nu")` gives the degrees of freedom.

    `sampler` holds options of `Blocks.sample`, such as `seed` and `grid`.
    """
    with pb.Blocks(data) as blocks:
        curve = blocks.curve()
        # Above 1, so that the mean exists. The prior reaches tails that are as good as normal.
        nu = pm.Deterministic("nu", 1 + pm.Gamma("_nu_excess", alpha=2, beta=0.1))
        # At this scale the data's information on σ and on `nu` is uncorrelated, and they mix fast.
        shape = pm.StudentT.dist(nu=nu, sigma=nu / (nu + 1))
        blocks.individuals(curve(data.x), blocks.variance(), lambda u: pm.logp(shape, u))
    return blocks.sample(**sampler)


def simulate(seed, n_people=400):
    """The arguments of `fit` for a study with 3 degrees of freedom, and the true curve."""
    rng = np.random.default_rng(seed)

    def curve(x):
        return 5 + np.sin(2 * np.pi * x) + x

    x = rng.uniform(0, 1, n_people)
    y = curve(x) + 0.3 * rng.standard_t(3, n_people)
    return {"data": pb.form_pools(x, y, size=2, seed=rng)}, {"curve": curve}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    result = fit(**study, seed=1)
    nu = result.summarize("nu")
    print(result, result.check(), sep="\n\n")
    print(f"\nDegrees of freedom: {nu.lower:.1f} to {nu.upper:.1f}; the truth is 3.")
    result.plot(truth=truth["curve"]).figure.savefig("student_t.png")
