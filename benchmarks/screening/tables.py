"""Rerun Tables 4.1–4.3, 4.5 and 4.6 and Figure 4.2 of Mou (2019).

Run as ``python -m benchmarks.screening.tables``. Each figure's gap from the published one is given
in Monte Carlo errors of both studies, with the table's rounding.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import output_path
from pooled_bayes import screening
from pooled_bayes.results.style import DATA_COLOUR, colour, finish
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.characteristics import CHARACTERISTICS, quantities
from pooled_bayes.screening.estimation import Analysis
from pooled_bayes.screening.joint import Regions
from pooled_bayes.screening.likelihood import Likelihood

PUBLISHED_REPLICATIONS = 1000
# Tables 4.1 to 4.3 by pool size: 5,000 people at a prevalence of 0.05.
FIXED_PEOPLE = {
    5: {
        "bias": "1.30 -6.57 1.01",
        "sd": "6.90 43.36 10.74",
        "se": "7.36 52.27 11.32",
        "mse": "0.05 1.92 0.12",
        "mean tests": "2272",
        "sd tests": "71",
        "wald region": "0.948",
        "score region": "0.937",
        "likelihood-ratio region": "0.949",
        "true": "0.454 0.985 0.814 0.995",
        "coverage": "0.949 0.979 0.960 0.970",
        "length": "0.054 0.019 0.159 0.024",
    },
    10: {
        "bias": "0.71 -2.48 0.01",
        "sd": "5.66 39.47 8.24",
        "se": "5.93 42.75 7.99",
        "mse": "0.03 1.56 0.07",
        "mean tests": "2560",
        "sd tests": "108",
        "wald region": "0.958",
        "score region": "0.944",
        "likelihood-ratio region": "0.958",
        "true": "0.511 0.977 0.713 0.995",
        "coverage": "0.953 0.959 0.946 0.997",
        "length": "0.086 0.020 0.150 0.019",
    },
}
# Tables 4.5 and 4.6 by prevalence and whether positive pools are retested: 3,000 tests.
BUDGET_ROWS = ("bias", "sd", "se", "mse", "mean tests", "sd tests", "wald region", "volume")
FIXED_BUDGET = {
    (0.05, False): "3.38 -20.45 2.05, 9.37 78.98 11.49, 13.09 135.40 12.33, 0.10 6.66 0.14, "
    "3000, 0, 0.869, 25.591",
    (0.10, False): "0.39 2.36 0.60, 10.27 32.35 15.27, 10.92 36.95 15.86, 0.11 1.05 0.23, "
    "3000, 0, 0.94, 14.537",
    (0.15, False): "-0.54 2.03 -0.37, 10.67 14.97 19.55, 10.87 15.07 19.38, 0.11 0.23 0.38, "
    "3000, 0, 0.94, 11.939",
    (0.05, True): "0.73 -2.87 0.02, 5.48 37.37 8.49, 5.71 40.07 8.71, 0.03 1.40 0.07, "
    "2721, 94, 0.963, 9.431",
    (0.10, True): "0.44 0.43 -0.32, 9.32 29.51 11.11, 9.64 31.07 11.32, 0.09 0.87 0.12, "
    "2779, 74, 0.945, 19.132",
    (0.15, True): "1.17 -0.78 0.95, 13.57 27.88 14.13, 13.73 28.27 14.51, 0.19 0.78 0.20, "
    "2815, 64, 0.946, 15.983",
}


def replicate(theta, design, rng):
    """One study's contribution to each row of the tables."""
    tests = screening.simulate(*theta, **design, seed=rng)
    # One maximisation serves both `estimate(interval="wald")` and `regions`.
    analysis = Analysis(Likelihood(tests), 0.95, "wald")
    joint, truth = Regions(analysis.maximum, 0.95), quantities(theta, *tests._tally.sizes)
    error, sd = analysis.bands["estimate"].values - truth, analysis.bands["sd"].values
    return {
        "bias": 1e3 * error[:3],
        "sd": 1e3 * error[:3],
        "se": 1e3 * sd[:3],
        "mse": 1e3 * error[:3] ** 2,
        "mean tests": tests.n_tests,
        "sd tests": tests.n_tests,
        **{f"{m} region": joint.contains(theta, m) for m in ("wald", "score", "likelihood-ratio")},
        "volume": 1e5 * joint.volume("wald"),
        "true": truth[3:],
        "coverage": np.abs(error[3:]) < 1.96 * sd[3:],
        "length": 2 * 1.96 * sd[3:],
    }


def compare(setting, prevalence, design, published, replications, rng):
    studies = [
        replicate(np.array([prevalence, 0.95, 0.95]), design, rng) for _ in range(replications)
    ]
    resamples = rng.integers(replications, size=(300, replications))
    for row, printed in published.items():
        values = np.array([study[row] for study in studies], float).reshape(replications, -1)
        summary = np.std if row.startswith("sd") else np.mean
        errors = summary(values[resamples], axis=1).std(axis=0)
        errors *= np.sqrt(1 + replications / PUBLISHED_REPLICATIONS)
        names = {1: [""], 3: PARAMETERS, 4: CHARACTERISTICS}[errors.size]
        for name, ours, error, text in zip(
            names, summary(values, axis=0), errors, printed.split(), strict=True
        ):
            if row.endswith(("region", "coverage")):
                # Resampling finds no error in a proportion whose studies all agree.
                spread = float(text) * (1 - float(text))
                error = np.sqrt(spread / replications + spread / PUBLISHED_REPLICATIONS)
            step = 10.0 ** -len(text.partition(".")[2])
            gap = (ours - float(text)) / np.sqrt(error**2 + step**2 / 12)
            yield setting, row, name, float(text), ours, gap


def tables(replications):
    rng = np.random.default_rng(4)
    for size, published in FIXED_PEOPLE.items():
        design = {"size": size, "n_pools": 5000 // size}
        yield from compare(f"pools of {size}", 0.05, design, published, replications, rng)
    for (prevalence, retest), printed in FIXED_BUDGET.items():
        planner = screening.optimal_design if retest else screening.pool_only_design
        plan = planner(prevalence, 0.95, 0.95, 3000)
        design = {"size": plan.size, "n_pools": plan.n_pools, "retest": retest}
        setting = f"{'two-stage' if retest else 'pool-only'}, p = {prevalence}"
        published = dict(zip(BUDGET_ROWS, printed.split(","), strict=True))
        yield from compare(setting, prevalence, design, published, replications, rng)


def figure():
    accuracies = [0.9, 0.95, 0.99]
    gain = screening.compare_designs(np.linspace(0.005, 0.2, 40), accuracies, accuracies, 3000)
    page, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    for ax, sensitivity in zip(axes, accuracies, strict=True):
        legend = {}
        for number, specificity in enumerate(accuracies):
            line = gain.sel(sensitivity=sensitivity, specificity=specificity)
            (legend[f"Sp {specificity}"],) = ax.plot(line["prevalence"], line, color=colour(number))
        ax.axhline(0, color=DATA_COLOUR, linewidth=0.8)
        finish(ax, f"prevalence, at Se {sensitivity}", gain.name if ax is axes[0] else "", legend)
    page.savefig(output_path("screening_figure_4_2.png"), dpi=130)
    return gain["prevalence"].where(gain > 0).max("prevalence").to_pandas()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=PUBLISHED_REPLICATIONS)
    columns = ["setting", "row", "of", "published", "ours", "gap"]
    table = pd.DataFrame(tables(parser.parse_args().replications), columns=columns)
    table.to_csv(output_path("screening_tables.csv"), index=False)
    print(table.round(3).to_string(index=False))
    gaps = table["gap"].abs()
    print(f"\nOf {gaps.size} gaps, {np.sum(gaps > 2)} are over 2 and {np.sum(gaps > 3)} over 3.")
    print(f"\nThe highest prevalence at which retesting pays:\n{figure().round(3)}")


if __name__ == "__main__":
    main()
