"""The default fit of a pooled exposure against a long run of NUTS.

python -m benchmarks.exposure.agreement

Compared are the outcome's coefficients, the effect between the quartiles, and any prevalence.
"""

import warnings

import arviz as az
import numpy as np

import pooled_bayes as pb
from benchmarks.exposure.accuracy import Design
from benchmarks.exposure.speed import PAIRS, WITHIN_4, Case, statements
from pooled_bayes.answers.exposure import quartile_effect

# Each with the number of its study, which sets the analyte. BMI has the least normal posterior.
STUDIES = [
    (Case(WITHIN_4), 20),
    (Case(Design("both", "within", 8)), 32),
    (Case(Design("both", "random", 4)), 1),
    (Case(Design("both", "random", 4, 600)), 2),
    (Case(WITHIN_4, age="s(age)"), 7),
    (Case(WITHIN_4, "s(log(x))"), 0),
    (Case(PAIRS, "x"), 13),
    (Case(PAIRS, "x", age="s(age)"), 2),
]


def compared(fit):
    """Over (draw, quantity)."""
    posterior, terms = fit._posterior, fit.draws.coefficients().transpose(..., "term")
    columns = [terms.values.reshape(-1, terms.sizes["term"])]
    columns.append(quartile_effect(posterior, posterior.joint))
    if "prevalence" in fit.idata.posterior:
        columns.append(fit.idata.posterior["prevalence"].values.ravel())
    return np.column_stack(columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for case, number in STUDIES:
        model = statements(case, number)[0]()
        reference = model.fit(1, "nuts", chains=2, tune=300, draws=1000, progress=False)
        own, exact = compared(model.fit(1, progress=False)), compared(reference)
        gaps = np.abs(own.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
        ratios = own.std(axis=0) / exact.std(axis=0)
        size = min(az.ess(column.reshape(2, -1)) for column in exact.T)
        print(
            f"{case.design[1:4]} {case[1:3]}: means within {gaps.max():.2f} sd, sd ratios "
            f"{ratios.min():.2f} to {ratios.max():.2f}; NUTS has an effective size of {size:.0f} "
            f"and {int(reference.idata.sample_stats['diverging'].sum())} divergences",
            flush=True,
        )
