"""Pool real individual PFOS and PFHxS values, and compare the lognormal fit with the individuals.

python -m benchmarks.curves.individuals

The 1,904 people of NHANES 2011-12 (National Center for Health Statistics) are pooled at random
within four bands of age. Each curve is averaged over a band's people.
"""

import numpy as np
import pandas as pd

import pooled_bayes as pb

BANDS = ("12-19", "20-39", "40-59", "60-80")


def compare(people, analyte, size):
    age, y = people["age"].to_numpy(), people[analyte].to_numpy()
    band = np.digitize(age, [20, 40, 60])
    data = pb.form_pools(age, y, size, seed=1, strata=band)
    options = {"chains": 2, "draws": 400, "tune": 300, "progress": False}
    result = pb.fit(data, family="lognormal", grid=np.unique(age), seed=1, **options)
    curves = {
        "mean": (result.bands, np.mean),
        "median": (result.median(), np.median),
        "95th": (result.quantiles([0.95]).squeeze("quantile"), lambda v: np.quantile(v, 0.95)),
    }
    for number, label in enumerate(BANDS):
        row = {"analyte": analyte, "size": size, "age": label}
        for name, (bands, statistic) in curves.items():
            fitted = bands.sel(x=age[band == number]).mean("x")
            actual = statistic(y[band == number])
            inside = "" if fitted["lower"] <= actual <= fitted["upper"] else " outside"
            row[name] = f"{actual:.3g}: {float(fitted['estimate']) / actual - 1:+.0%}{inside}"
        yield row


def main():
    people = pb.datasets.nhanes_pfas()
    rows = [row for a in ("pfos", "pfhxs") for size in (4, 8) for row in compare(people, a, size)]
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()
