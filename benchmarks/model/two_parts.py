"""The hurdle and the mixture on pools of real people, and a sum of real analytes.

python -m benchmarks.model.two_parts [--parts cotinine testosterone hurdle bound sums]
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import pooled_bayes as pb
from benchmarks.common import output_path, run_parts
from benchmarks.model import studies

# The mixture's priors were chosen on cotinine. The hurdle's were chosen on none of these.
THRESHOLDS = {"cotinine": 10, "testosterone": 150}
# For each size of pool.
N_MIXTURES = {"cotinine": 200, "testosterone": 100}
# By the size of pool and the people measured singly. Coverage is lowest in the first.
N_HURDLES = {(4, 0): 800, (8, 0): 200, (8, 200): 200}


def against_truth(values, threshold, size, family, rng, singly=0):
    """The table of one study of people with these `values`, in random pools."""
    own = rng.choice(values, studies.PEOPLE)
    person = np.arange(own.size)
    people = pd.DataFrame({"pool": np.where(person < singly, -1 - person, person // size)})
    people["y"] = pd.Series(own).groupby(people["pool"]).transform("mean")
    fit = pb.Model("y ~ 1", people, pool="pool", family=family).fit(
        1, "laplace", draws=125, progress=False
    )
    table = fit.table(statistics=["mean", "median", "p95"], above=threshold)
    truth = values.mean(), *np.quantile(values, [0.5, 0.95]), np.mean(values > threshold)
    return table.assign(truth=truth, statistic=["mean", "median", "p95", "share"])


def show(rows, *by):
    """A share's error is in points, and any other in per cent."""
    unit = rows["truth"].where(rows["statistic"] != "share", 1.0)
    rows = rows.assign(
        error=100 * (rows["estimate"] - rows["truth"]).abs() / unit,
        covers=100.0 * rows["truth"].between(rows["lower"], rows["upper"]),
        half_width=50 * (rows["upper"] - rows["lower"]) / unit,
    ).dropna(subset="estimate")
    summary = {"truth": "size", "error": "median", "half_width": "median", "covers": "mean"}
    for keys in by:
        table = rows.groupby([*keys, "statistic"]).agg(summary).rename(columns={"truth": "n"})
        print(table.unstack().round(1).to_string(), flush=True)


def mixture(analyte):
    rows = []
    for number in range(2 * N_MIXTURES[analyte]):
        size, rng = (4, 8)[number % 2], np.random.default_rng([*analyte.encode(), number])
        values = studies.population(analyte)["y"].to_numpy()
        table = against_truth(values, THRESHOLDS[analyte], size, "mixture", rng)
        rows.append(table.assign(analyte=analyte, size=size))
        pd.concat(rows).to_csv(output_path(f"mixture {analyte}.csv"), index=False)
    show(pd.concat(rows), ["analyte", "size"], ["analyte"])


def hurdle():
    """A third of the people are set to zero: either at random, or the lowest."""
    rows, designs = [], list(product((*studies.HELD_OUT, "lead"), ("random", "lowest")))
    for (size, singly), number in ((k, i) for k, n in N_HURDLES.items() for i in range(n)):
        analyte, zeros = designs[number % len(designs)]
        rng = np.random.default_rng([*b"hurdle", number, size, singly])
        values = np.sort(studies.population(analyte)["y"].to_numpy())
        values = rng.permutation(values) if zeros == "random" else values
        values[: values.size // 3] = 0
        table = against_truth(values, 0, size, "hurdle", rng, singly)
        rows.append(table.assign(analyte=analyte, zeros=zeros, size=size, singly=singly))
        pd.concat(rows).to_csv(output_path("hurdle.csv"), index=False)
    show(pd.concat(rows), ["size", "singly", "zeros"], ["size", "singly"], ["analyte"])


def pool_law(zeros, masses, size):
    """The masses of a pool's total on the grid of one positive person's `masses`."""
    transform = zeros + (1 - zeros) * np.fft.rfft(masses, size * masses.size)
    return np.fft.irfft(transform**size)


def bound():
    """The least median error of an unbiased share of zeros, by Cramér and Rao, if the positive
    values are known to be lognormal, with each analyte's sd of the logarithm."""
    edges = np.r_[1e-9, (np.arange(8000) + 0.5) / 100]
    for analyte, size in product((*studies.HELD_OUT, "lead"), (4, 8)):
        truth = np.array([1 / 3, 0, np.log(studies.population(analyte)["y"]).std()])

        def law(zeros, mu, sigma, size=size):
            return pool_law(zeros, np.diff(ndtr((np.log(edges) - mu) / sigma)), size)

        masses, steps = law(*truth), 1e-4 * np.eye(3)
        seen = masses > 1e-12
        change = np.array([law(*truth + h) - law(*truth - h) for h in steps])[:, seen] / 2e-4
        information = studies.PEOPLE / size * (change / masses[seen]) @ change.T
        error = 100 * ndtri(0.75) * np.sqrt(np.linalg.inv(information)[0, 0])
        print(f"{analyte}, pools of {size}: {error:.1f} points", flush=True)


def sums():
    """The PCBs of 2015-2016, with intervals and with each limit over √2 filled in."""
    folder = studies.data_file("nhanes_xpt")
    people = pb.datasets.nhanes_pooled("2015-2016", "PCBPOL", folder=folder)
    names = [name.removesuffix("_below_lod") for name in people if name.endswith("_below_lod")]
    layout = {"pool": "pool", "share": "volume_share", "weight": "survey_weight", "missing": "drop"}
    limits = {"below_limit": "{}_below_lod", "detection_limit": "{}_lod"}
    for own in (limits, {}):
        formula = f"{' + '.join(names)} ~ s(age, by=sex) + race"
        fit = pb.Model(formula, people, **layout, **own).fit(1, progress=False)
        print(fit, fit.table("age", bins={"age": studies.CUTS}, statistics="mean"), sep="\n")


if __name__ == "__main__":
    mixtures = {analyte: partial(mixture, analyte) for analyte in THRESHOLDS}
    run_parts(__doc__, **mixtures, hurdle=hurdle, bound=bound, sums=sums)
