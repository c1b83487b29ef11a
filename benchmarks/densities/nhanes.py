"""`density` against the truth, on real people who are pooled as NHANES pools them.

Run as ``python -m benchmarks.densities.nhanes``, with POOLED_BAYES_DATA naming the outside data.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.densities.bands import PROBABILITIES, scores, summarise

TUNING = ("lead", "crp", "cholesterol", "cotinine")
HELD_OUT = ("pfos", "mercury", "triglycerides", "mep", "bmi", "testosterone")
AGES, SIZES = (30, 50, 70), (3, 8)
VARIANTS = {
    "strata": (("sex", "race"), None),
    "no strata": ((), None),
    "strata, linear scale": (("sex", "race"), (None, None)),
}
AGE_BANDS, N_PEOPLE = (20, 40, 60), 2000
# The truth at an age is that of everyone within this many years of it.
WINDOW = 3


def population(folder, analyte):
    people = pd.read_csv(Path(folder, "data", "nhanes_people.csv.gz"))
    return people[people[analyte] > 0].rename(columns={analyte: "y"})


def true_quantiles(people, probabilities=PROBABILITIES):
    """By age and probability, with the survey weights."""
    near = (people[(people["age"] - age).abs() <= WINDOW].sort_values("y") for age in AGES)
    shares = ((rows["y"], rows["survey_weight"].cumsum()) for rows in near)
    return np.array([np.interp(probabilities, below / below.max(), y) for y, below in shares])


def draw_pools(people, size, rng, strata=("sex", "race")):
    """Pools within sex, race and age band, with shares in proportion to the survey weights.

    NHANES joins people of similar weight. Here the weights are blurred before they are sorted, so
    the shares are less equal than its own.
    """
    drawn = people.iloc[rng.integers(len(people), size=N_PEOPLE)]
    drawn = drawn.iloc[np.argsort(np.log(drawn["survey_weight"]) + rng.normal(0, 0.5, N_PEOPLE))]
    cells = drawn.groupby(["sex", "race", np.digitize(drawn["age"], AGE_BANDS)])
    pool = pd.factorize(cells.ngroup() * N_PEOPLE + cells.cumcount() // size)[0]
    weight = drawn["survey_weight"].to_numpy(float)
    value = np.bincount(pool, weight * drawn["y"]) / np.bincount(pool, weight)
    columns = {
        "share": weight,
        "weight": weight,
        "covariates": drawn[list(strata)] if strata else None,
    }
    return pb.PooledData(drawn["age"], pool, value[pool], **columns)


def truth(people):
    """The quantiles, and the mean density over the 4% of people around each."""
    above, below = (true_quantiles(people, np.add(PROBABILITIES, step)) for step in (0.02, -0.02))
    with np.errstate(divide="ignore"):  # values below a detection limit are tied
        return true_quantiles(people), 0.04 / (above - below)


def bands(folder, analytes, replications, rng):
    for analyte in analytes:
        people = population(folder, analyte)
        true = truth(people)
        for size in SIZES:
            for _ in range(replications):
                rows = scores(draw_pools(people, size, rng), AGES, *true, rng)
                yield from ({"analyte": analyte, "size": size} | row for row in rows)


def errors(folder, analytes, replications, rng):
    """The quantiles' errors in pools of 8, with and without the strata and the log scale."""
    for analyte in analytes:
        people = population(folder, analyte)
        true = true_quantiles(people)
        for name, (strata, support) in VARIANTS.items():
            for _ in range(replications):
                data = draw_pools(people, 8, rng, strata)
                found = pb.density(data, AGES, [1], probabilities=PROBABILITIES, support=support)
                for row in 100 * np.abs(found["quantiles"].to_numpy() / true - 1):
                    yield {"analyte": analyte, "given": name} | dict(
                        zip(PROBABILITIES, row, strict=True)
                    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--analytes", nargs="+", choices=TUNING + HELD_OUT, default=HELD_OUT)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    setting = os.environ["POOLED_BAYES_DATA"], arguments.analytes, arguments.replications
    table = pd.DataFrame(errors(*setting, np.random.default_rng(8)))
    print(f"Median error of a quantile, %\n{table.groupby(['analyte', 'given']).median().round()}")
    with np.errstate(invalid="ignore"):  # the density is infinite at tied values
        table = summarise(bands(*setting, np.random.default_rng(9)), ["analyte", "size"])
    table.to_csv(output_path("density_nhanes.csv"))
    print(table.round().to_string())


if __name__ == "__main__":
    main()
