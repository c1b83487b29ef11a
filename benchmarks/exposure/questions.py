"""Whether the check sees an effect that is not linear, a curve finds it, and plans are right.

python -m benchmarks.exposure.questions [--parts linearity curves plans]
"""

from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.exposure import studies
from benchmarks.exposure.accuracy import ANALYTES, LOG, SLOPE, Design, model_of, study
from pooled_bayes.answers.exposure import quartile_effect
from pooled_bayes.checks.linearity import check_linearity
from pooled_bayes.model.exposure import Joint

N_STUDIES, N_CURVES, N_MEASURED = 20, 50, 6


def linearity():
    """Risk is nearly linear in the logarithm of CRP. The simulated form is the true one."""
    for name, term in (("crp", "x"), ("crp", LOG), ("simulated", "x")):
        failed = 0
        for number in range(N_STUDIES):
            rng = np.random.default_rng([*name.encode(), number])
            table = study(rng, Design("both", "within", 4), name, term)[0]
            failed += check_linearity(Joint.of(model_of(table, term)._spec)).passed is False
        print(f"{name} as {term}: the check failed {failed} of {N_STUDIES}", flush=True)


def curves():
    """The log odds ratio between the quartiles, from a smooth in pools of 4 within outcome."""
    rows = []
    for name, number in product(("simulated", *ANALYTES), range(N_CURVES)):
        rng = np.random.default_rng([*f"curve {name}".encode(), number])
        table, slope = study(rng, Design("both", "within", 4), name)
        fit = model_of(table, "s(log(x))").fit(1, "laplace", progress=False)
        posterior = fit._posterior
        effect, ends = quartile_effect(posterior, posterior.joint), posterior.joint.quartiles
        truth, (low, high) = slope * np.ptp(np.log2(ends)), np.quantile(effect, [0.025, 0.975])
        corrected = "chain_draws" in fit.options["laplace"]
        rows.append((name, 100 * (effect.mean() / truth - 1), low < truth < high, corrected))
    found = pd.DataFrame(rows, columns=["people", "bias", "covered", "corrected"])
    print(found.groupby("people").agg(["mean", "sem"]).round(2).to_string(), flush=True)


def plans():
    """Each plan is given the true guesses, and its own pools are measured."""
    for design, sizes in product(("homogeneous", "random"), (2, 8, {1: 0.1, 4: 0.9})):
        rng, widths = np.random.default_rng(1), []
        everyone = studies.simulated(rng, LOG, SLOPE, intercept=-3)
        people = studies.sample_by_outcome(rng, everyone, 2400)
        plan = pb.plan_study(
            f"y ~ {LOG} + age + male",
            people.drop(columns="x"),
            exposure="x ~ age + male",
            effects={LOG: SLOPE, "age": 0.02, "male": 0.3},
            exposure_effects={"age": 0.015, "male": 0.2},
            prevalence=everyone.y.mean(),
            mean=everyone.x.mean(),
            sigma=0.7,
            sizes=sizes,
            design=design,
            seed=1,
        )
        for _ in range(N_MEASURED):
            table = studies.measured(rng, plan.sheet, everyone)
            found = model_of(table).fit(1, draws=250, progress=False).coefficients().sel(term=LOG)
            widths.append(float(found["upper"] - found["lower"]))
        ratio = plan.expected.set_index("term").loc[LOG, "width"] / np.mean(widths)
        error = np.std(widths, ddof=1) / np.mean(widths) / np.sqrt(N_MEASURED)
        print(f"{design}, {sizes}: {ratio:.2f} ± {error:.2f}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, linearity=linearity, curves=curves, plans=plans)
