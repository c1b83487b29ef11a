"""A curve that only rises, or only falls, in every draw.

The curve is a level plus a total rise, which is shared among short steps of x. The logarithm of a
step's share wanders like a Brownian motion, so the curve can be steep here and nearly flat there.
"""

import numpy as np
import pymc as pm

import pooled_bayes as pb

N_STEPS, N_WAVES = 60, 12


def fit(data, *, increasing=True, family="normal", **sampler):
    """The posterior of a monotone mean curve. `sampler` holds options of `Blocks.sample`."""
    order, middles = np.arange(1, N_WAVES + 1), (np.arange(N_STEPS) + 0.5) / N_STEPS
    waves = 2.5 * np.cos(np.pi * np.outer(middles, order)) / order
    # Sums the steps up to each knot, less that sum's mean over the people. The level is then
    # their mean response, which the pools tell apart from the shape.
    below = np.tri(N_STEPS + 1, N_STEPS, -1)
    beyond = (data.x[:, None] > data.x.min() + np.ptp(data.x) * middles).mean(axis=0)
    climb = (1 if increasing else -1) * (below - beyond)

    with pb.Blocks(data, family=family) as blocks:
        level = pm.Normal("_level", sigma=5)
        rise = pm.HalfNormal("_rise", sigma=5)
        steps = pm.math.exp(blocks.linear(waves, pm.Normal("_waves", shape=N_WAVES)))
        shape = blocks.linear(climb, steps / steps.sum())
        values = blocks.center + blocks.scale * (level + rise * shape)
        curve = blocks.interpolated(values, N_STEPS + 1)
        blocks.observe(curve(data.x), blocks.variance())
    return blocks.sample(**sampler)


def simulate(seed, n_people=300):
    """The arguments of `fit` for a study with a steep rise on a gentle one, and the true curve."""
    rng = np.random.default_rng(seed)

    def curve(x):
        return 3 + 0.5 * x + 2 / (1 + np.exp(-12 * (x - 0.4)))

    x = rng.uniform(0, 1, n_people)
    y = curve(x) + rng.normal(0, 0.5, n_people)
    return {"data": pb.form_pools(x, y, size=3, seed=rng)}, {"curve": curve}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    result = fit(**study, seed=1)
    print(result, result.check(), sep="\n\n")
    result.plot(truth=truth["curve"]).figure.savefig("monotone.png")
