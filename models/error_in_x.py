"""A covariate measured with error: the data hold W = X + U, where U is normal with a known sd.

A fit that takes W for X flattens the curve. Here each person's true X is integrated out over fixed
nodes, which gives the mean and the variance of Y given W:

    E[m(X) | W]   and   σ²(W) + Var[m(X) | W].

A pool is taken as normal with the moments that follow. That is exact for a straight line and a
normal X, and it improves with the size of the pools. Pools must be formed without knowledge of X.
"""

import numpy as np
from scipy.special import softmax

import pooled_bayes as pb

# More steps follow the noise in W, and fewer stay near the normal distribution they start from.
EM_STEPS = 20


def true_x_given(measured, error_sd):
    """Nodes, and each person's chance that the true x is at each. X's density comes from EM."""
    if not 0 < error_sd < measured.std():
        raise pb.InputError(
            f"`error_sd` must be above 0 and below the sd of the measured x, {measured.std():.3g}; "
            f"got {error_sd!r}. For an exact x, use `pooled_bayes.fit`."
        )
    true_variance = measured.var() - error_sd**2
    n_nodes = int(np.clip(2 * np.ptp(measured) / error_sd, 40, 400))
    nodes = np.linspace(measured.min(), measured.max(), n_nodes)
    log_likelihood = -0.5 * ((measured[:, None] - nodes) / error_sd) ** 2
    log_mass = -0.5 * (nodes - measured.mean()) ** 2 / true_variance
    for _ in range(EM_STEPS):
        chance = softmax(log_likelihood + log_mass, axis=1)
        log_mass = np.log(chance.mean(axis=0) + 1e-300)
    chance[chance < 1e-4] = 0  # a sparse matrix is faster
    return nodes, chance / chance.sum(axis=1, keepdims=True)


def fit(data, error_sd, **sampler):
    """The posterior of the mean curve in the true x. `sampler` holds options of `Blocks.sample`."""
    nodes, chance = true_x_given(data.x, error_sd)
    if sampler.get("grid") is None:  # the measured x reaches where no true x is
        ends = np.interp([0.025, 0.975], np.cumsum(chance.mean(axis=0)), nodes)
        sampler["grid"] = np.linspace(*ends, 101)
    with pb.Blocks(data) as blocks:
        height = blocks.curve(averaged=(nodes, chance))(nodes) - blocks.center
        mean = blocks.linear(chance, height)
        blur = blocks.linear(chance, height**2) - mean**2
        blocks.observe(blocks.center + mean, blocks.variance() + blur)
    return blocks.sample(**sampler)


def simulate(seed, n_people=600):
    """The arguments of `fit` for a study whose x has a reliability of 0.85, and the true curve."""
    rng = np.random.default_rng(seed)

    def curve(x):
        return 5 + np.sin(2 * np.pi * x)

    x = rng.uniform(0, 1, n_people)
    y = curve(x) + rng.normal(0, 0.3, n_people)
    data = pb.form_pools(x + rng.normal(0, 0.12, n_people), y, size=3, seed=rng)
    return {"data": data, "error_sd": 0.12}, {"curve": curve}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    grid = np.linspace(0.05, 0.95, 91)
    result = fit(**study, grid=grid, seed=1)
    naive = pb.fit(study["data"], inference="closed-form", grid=grid, seed=1)
    print(result, result.check(), sep="\n\n", end="\n\n")
    for name, bands in (("this model", result.bands), ("taking x as exact", naive.bands)):
        error = np.sqrt(np.mean((bands.estimate - truth["curve"](grid)) ** 2))
        print(f"Root mean squared error, {name}: {error:.3f}")
    result.plot(truth=truth["curve"]).figure.savefig("error_in_x.png")
