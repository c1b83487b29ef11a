"""The three models of Mou (2019), Sections 2.5.1 and 3.4.2, and the error measured on them."""

import warnings

import numpy as np
from scipy import stats

import pooled_bayes as pb

ASSAY_SD = 0.05
MODELS = {
    "normal": lambda x: stats.norm(x, 0.5),
    "gamma": lambda x: stats.gamma(9, scale=1 / (2 * x + 3)),
    "lognormal": lambda x: stats.lognorm(0.5 + 0.25 * x, scale=np.exp(1 + 0.25 * x)),
}
# Wide enough for the ringing of a raw estimate, and several points to its shortest wave.
Y_GRIDS = {
    "normal": np.linspace(-8, 8, 401),
    "gamma": np.linspace(-10, 20, 401),
    "lognormal": np.linspace(-15, 45, 601),
}
# Gauss and Legendre's rule from -0.4 to 0.4, where the density of x is 1.
GRID, _GRID_WEIGHTS = 0.4 * np.array(np.polynomial.legendre.leggauss(9))


def draw_pools(model, n_people, size, design, rng):
    """One simulated study, with assay error."""
    x = rng.uniform(-0.5, 0.5, n_people)
    if design == "homogeneous":
        x.sort()
    pool = np.arange(n_people) // size
    value = MODELS[model](x).rvs(random_state=rng).reshape(-1, size).mean(axis=1)
    value += rng.normal(0, ASSAY_SD, value.size)
    return pb.PooledData(x, pool, value[pool], design=design)


def true_density(model):
    return MODELS[model](GRID[:, None]).pdf(Y_GRIDS[model])


def heights(data, grid, y, assay_sd, **options):
    """The estimated density. It counts towards the error even where a user would be warned."""
    with warnings.catch_warnings(action="ignore", category=pb.PooledBayesWarning):
        return pb.density(data, grid, y, assay_sd, **options)["density"].to_numpy()


def squared_error(data, model, truth, **options):
    """The integrated squared error of `density` with these options."""
    y = Y_GRIDS[model]
    estimate = heights(data, GRID, y, ASSAY_SD, **options)
    return _GRID_WEIGHTS @ np.trapezoid((estimate - truth) ** 2, y)
