"""How often `check()` fails: on right models, on a flattened curve, and on a wrong family.

python -m benchmarks.model.check [--replications 50] [--first-seed 1000]
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import pooled_bayes as pb
from pooled_bayes.compat import curve_draws

PARTS = ("sampler", "exactness", "agreement", "family", "residuals", "terms")


def pooled(rng, family, *, n=600, size=4, banded=True, hidden=0.0, weighted=False):
    """A table of people whose responses follow `family`, with a curve in age for each sex."""
    age, male = rng.uniform(20, 80, n), rng.random(n) < 0.5
    mean, sd = 20 * np.exp(np.sin(age / 20) + 0.3 * male), 0.6 + age / 200
    y = {
        "normal": lambda: rng.normal(mean, 8 * sd),
        "lognormal": lambda: mean * rng.lognormal(-(sd**2) / 2, sd),
        "gamma": lambda: mean * rng.gamma(sd**-2, sd**2),
    }[family]()
    data = pb.form_pools(age, y, size, seed=rng, strata=2 * (age // 20) + male if banded else None)
    limit = np.quantile(data.pool_value, hidden) if hidden else -np.inf
    table = {"age": age, "sex": np.where(male, "male", "female"), "pool": data.pool}
    table |= {"y": np.maximum(data.response, limit), "below": 1 * (data.response < limit)}
    weight = rng.lognormal(0, 0.6 * weighted, data.n_pools)[data.pool_index]
    return pd.DataFrame(table | {"weight": weight})


def right(family, **design):
    def fit(rng):
        options = {"weight": "weight"} if design.get("weighted") else {}
        table, formula = pooled(rng, family, **design), "y ~ s(age, by=sex)"
        model = pb.Model(formula, table, pool="pool", below_limit="below", family=family, **options)
        return model.fit(rng, "laplace", draws=250)

    return fit


def halved(size, ages):
    """Draws whose curve has half its amplitude, and whose dispersion takes up the rest."""

    def fit(rng):
        x = rng.uniform(*ages, 360)
        data = pb.form_pools(x, rng.normal(np.sqrt(x), 0.5), size, seed=rng)
        result = pb.fit(data, inference="closed-form", seed=rng, draws=100)
        draws, level = result._posterior.variables, np.sqrt(x).mean()
        constant = level * result._posterior.spec.basis.constant
        changed = draws.assign(
            curve=(draws["curve"] + level) / 2,
            coefficients=(draws["coefficients"] + constant) / 2,
            log_variance=draws["log_variance"] + np.log1p(np.sqrt(x).var()),
        )
        posterior = result._posterior
        drawn = replace(posterior.draws, parameters=curve_draws.parameters(posterior.spec, changed))
        return replace(result, _posterior=replace(posterior, draws=drawn, variables=changed))

    return fit


def real_pools():
    """The normal family on each analyte and cycle of the NHANES pools."""
    for analyte in ("pcb153", "pbde47", "dde"):
        failed = []
        for year in range(2005, 2017, 2):
            table = pb.datasets.nhanes_pooled(f"{year}-{year + 1}", analyte)
            data = pb.read_pools(
                table, x="age", response=analyte, pool="pool", share="volume_share"
            )
            failed.append(not pb.fit(data, inference="closed-form", seed=1, draws=100).check())
        print(f"normal family on {analyte}: {sum(failed)} of {len(failed)} cycles fail", flush=True)


STUDIES = {
    "normal": right("normal"),
    "normal, random pools, 30% censored": right("normal", banded=False, hidden=0.3),
    "lognormal, pools of 8": right("lognormal", n=1200, size=8),
    "lognormal, 75% censored": right("lognormal", hidden=0.75),
    "lognormal, weighted": right("lognormal", weighted=True),
    "gamma, random pools": right("gamma", banded=False),
    **{
        f"halved, x to {b}, pools of {k}": halved(k, (a, b))
        for a, b in ((20, 80), (0, 10))
        for k in (3, 6)
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for name, fit in STUDIES.items():
        seeds = arguments.first_seed + np.arange(arguments.replications)
        checks = [fit(np.random.default_rng(seed)).check() for seed in seeds]
        counts = {part: sum(getattr(c, part).passed is False for c in checks) for part in PARTS}
        print(f"{name}: {sum(not c for c in checks)} of {len(checks)} fail", counts, flush=True)
    real_pools()


if __name__ == "__main__":
    main()
