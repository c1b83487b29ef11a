"""The band width that `plan_pools` expects, over the width that `fit` gives in simulation.

Run as ``python -m benchmarks.planning.widths``. Each plan is told the true curve, or is given one
earlier study of half the size, or is left with the default curve and the true sd.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from pooled_bayes.data.studies import POPULATIONS
from pooled_bayes.parallel import repeat

BIOMARKERS = ["puberty", "peak", "plateau", "spreading", "whole-years"]
# Population, design, people, assays, and the assay's sd as a share of the individuals'.
SETTINGS = [
    *(
        (name, design, 600, 150, 0.0)
        for name in ["D1", "D2", "D3", "D4", *BIOMARKERS]
        for design in ("homogeneous", "random")
    ),
    ("plateau", "homogeneous", 200, 25, 0.0),
    ("puberty", "homogeneous", 1000, 130, 0.5),
    ("whole-years", "random", 1000, 330, 0.5),
    ("peak", "homogeneous", 6000, 300, 0.25),
]


def simulated_fit(population, x, pool, assay_sd, rng):
    """Measure the planned pools of new people with these x, and fit them."""
    y = pd.Series(population.mean(x) + population.sd(x) * rng.normal(size=x.size))
    value = y.groupby(pool).mean()
    value += assay_sd * rng.normal(size=value.size)
    data = pb.PooledData(x, pool, value[pool])
    return pb.fit(data, inference="closed-form", assay_sd=assay_sd, draws=250, seed=rng)


def simulated_widths(population, x, pool, assay_sd, replications, rng):
    fits = (simulated_fit(population, x, pool, assay_sd, rng) for _ in range(replications))
    return np.array([float((f.bands["upper"] - f.bands["lower"]).mean()) for f in fits])


def measure(setting, replications, rng):
    name, design, n_people, n_assays, error = setting
    population, seed = POPULATIONS[name], int(rng.integers(2**32))
    x = population.draw_x(rng, n_people)
    assay_sd = error * float(np.mean(population.sd(x)))
    common = {"design": design, "seed": seed, "assay_sd": assay_sd}
    told = pb.plan_pools(x, n_assays, curve=population.mean, sd=population.sd, **common)
    widths = simulated_widths(population, x, told.pool, assay_sd, replications, rng)

    pilot_x = population.draw_x(rng, n_people // 2)
    pilot_pool = np.argsort(np.argsort(pilot_x)) * (n_assays // 2) // pilot_x.size
    pilot = simulated_fit(population, pilot_x, pilot_pool, assay_sd, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.PooledBayesWarning)  # the pilot's x may span less
        piloted = pb.plan_pools(x, n_assays, earlier=pilot, **common)
    default = pb.plan_pools(x, n_assays, sd=population.sd, **common)
    plans = {"true curve": told, "pilot": piloted, "default": default}
    return {
        **dict(zip(["curve", "design", "people", "assays", "assay_sd"], setting, strict=True)),
        "simulated": widths.mean(),
        "study cv": widths.std(ddof=1) / widths.mean(),
        **{source: plan.width / widths.mean() for source, plan in plans.items()},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=12)
    replications = parser.parse_args().replications
    table = pd.DataFrame(repeat(lambda s, rng: measure(s, replications, rng), SETTINGS, seed=2))
    table.to_csv(output_path("planning.csv"), index=False)
    print(table.to_string(index=False, float_format="{:.2f}".format))
    for title, rows in {"All": table, "Biomarkers": table[table["curve"].isin(BIOMARKERS)]}.items():
        for source in ("true curve", "pilot", "default"):
            ratio = rows[source]
            print(
                f"{title}, {source}: geometric mean {np.exp(np.log(ratio).mean()):.2f}, "
                f"{ratio.min():.2f} to {ratio.max():.2f}, "
                f"{np.sum(np.abs(ratio - 1) <= 0.15)} of {len(ratio)} within 15%"
            )


if __name__ == "__main__":
    main()
