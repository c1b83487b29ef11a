"""A one-compartment model: a constant intake, and elimination with an unknown half-life.

The mean concentration after x years of intake is steady × (1 − 2^(−x / half_life)). No formula can
state that, since it is not linear in the half-life on any scale.
"""

import numpy as np
import pymc as pm

import pooled_bayes as pb

N_KNOTS = 101


def fit(data, *, family="lognormal", **sampler):
    """The posterior of the curve, of `half_life` and of `steady`, for a family with a log link.

    `data.x` is the time since intake began. `sampler` holds options of `Blocks.sample`.
    """
    if data.x.min() <= 0 or family == "normal":
        raise pb.InputError(
            "This model needs times above 0 and a family of positive values, such as "
            f'"lognormal"; got times from {data.x.min():g} and the family {family!r}.'
        )
    typical = np.median(data.x)
    with pb.Blocks(data, family=family) as blocks:
        times = blocks.given(np.linspace(data.x.min(), data.x.max(), N_KNOTS) / typical)
        # The unknown level is that at the typical time, which the pools tell apart from the rate.
        level = blocks.center + blocks.scale * pm.Normal("_level", sigma=5)
        rate = pm.LogNormal("_rate", sigma=1.5)
        log_steady = level - pm.math.log(1 - pm.math.exp(-rate))
        pm.Deterministic("half_life", blocks.given(np.log(2) * typical) / rate)
        pm.Deterministic("steady", pm.math.exp(log_steady))
        log_mean = log_steady + pm.math.log(1 - pm.math.exp(-rate * times))
        blocks.observe(blocks.interpolated(log_mean, N_KNOTS)(data.x), blocks.variance())
    return blocks.sample(**sampler)


def simulate(seed, n_people=600):
    """The arguments of `fit` for a study with a half-life of 0.15, and the true curve."""
    rng = np.random.default_rng(seed)

    def curve(x):
        return 40 * (1 - 2 ** (-x / 0.15))

    x = rng.uniform(0.02, 1, n_people)
    y = curve(x) * rng.lognormal(-(0.5**2) / 2, 0.5, n_people)
    return {"data": pb.form_pools(x, y, size=4, design="homogeneous", seed=rng)}, {"curve": curve}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    result = fit(**study, seed=1)
    half_life = result.summarize("half_life")
    print(result, result.check(), sep="\n\n")
    print(f"\nHalf-life: {half_life.lower:.3f} to {half_life.upper:.3f}; the truth is 0.15.")
    result.plot(truth=truth["curve"]).figure.savefig("accumulation.png")
