"""The default inference: how often and how long it needs correcting, and NUTS as its judge.

python -m benchmarks.model.nuts [--parts cliff seeds real steep hard speed]
"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

import pooled_bayes as pb
from benchmarks.common import fresh, output_path, run_parts
from benchmarks.model import studies
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.stack import diagnostic, library

ANALYTES = ("pcb153", "dde", "pbde47")
LAYOUT = {"pool": "pool", "share": "volume_share", "missing": "drop"}
LEAST_REFERENCE_ESS = 1000


def cycle(analyte):
    return pb.datasets.nhanes_pooled("2015-2016", analyte)


def imported_pymc():
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    library("nutpie")
    return library("pymc")


def straight_line():
    """CPU seconds for the pools' values on their mean ages, with PyMC's defaults."""
    pm, people = imported_pymc(), cycle("pcb153").dropna(subset="pcb153")
    share = people["volume_share"] / people.groupby("pool")["volume_share"].transform("sum")
    parts = {"age": share * people["age"], "value": share * people["pcb153"], "variance": share**2}
    pools = pd.DataFrame(parts).groupby(people["pool"]).sum()
    age, value = ((v - v.mean()) / v.std() for v in pools[["age", "value"]].to_numpy().T)
    start = time.process_time()
    with pm.Model():
        line = pm.Normal("line", 0, 5, shape=2)
        sd = pm.HalfNormal("sd", 5) * np.sqrt(pools["variance"].to_numpy())
        pm.Normal("value", line[0] + line[1] * age, sd, observed=value)
        pm.sample(nuts_sampler="nutpie", chains=4, random_seed=1, progressbar=False, quiet=True)
    return time.process_time() - start


def twelve_groups(**sampler):
    imported_pymc()
    table, start = cycle("pcb153"), time.process_time()
    options = {"family": "lognormal", "weight": "survey_weight", **LAYOUT}
    model = pb.Model("pcb153 ~ s(age, by=sex:race)", table, **options)
    fit = model.fit(1, "nuts", progress=False, **sampler)
    return time.process_time() - start, fit.check().sampler


def short_run():
    return twelve_groups(chains=1, tune=20, draws=20)


def speed():
    """Median CPU times in fresh processes, with compiling, once PyTensor's disk cache is warm."""
    for warming in (straight_line, short_run):
        fresh(warming)
    runs = [(fresh(straight_line), *fresh(twelve_groups)) for _ in range(3)]
    (line, seconds), part = np.median([run[:2] for run in runs], axis=0), runs[0][2]
    print(f"12 groups: {seconds:.1f} s; a straight line {line:.1f} s ({seconds / line:.1f} times)")
    print(part.verdict, part.finding, flush=True)


def real_study(analyte, size, within, censored, number):
    """2,000 real people. No seed here was used to choose a constant."""
    rng = np.random.default_rng([*f"cliff {analyte} {within} {censored}".encode(), size, number])
    people = studies.study(analyte, size, ["sex", "band"] * within, rng)
    limit = people.groupby("pool")["y"].first().quantile(0.7) if censored else 0
    people = people.assign(below=people["y"] < limit, y=people["y"].clip(limit))
    return pb.Model("y ~ s(age, by=sex)", people, pool="pool", below_limit="below")


def cliff():
    """A fit that would go on to NUTS is stopped there, and counts as slow."""
    for censored in (False, True):  # compile everything first
        real_study("lead", 8, False, censored, 99).fit(1, "laplace", progress=False)
    rows, analytes = [], (*studies.TUNED, *studies.HELD_OUT)
    for study in product(analytes, (4, 8), (True, False), (False, True), range(2)):
        start = time.process_time()
        figures = real_study(*study).fit(1, "laplace", progress=False).options["laplace"]
        passed, seconds = diagnose(figures, 2000).passed, time.process_time() - start
        rows.append((*study[:4], passed, "chain_draws" in figures, seconds))
    names = ["analyte", "size", "within", "censored", "passed", "corrected", "seconds"]
    table = pd.DataFrame(rows, columns=names)
    easy = table.loc[~table["corrected"], "seconds"].median()
    table["within 12 times"] = table["passed"] & (table["seconds"] <= 12 * easy)
    table.to_csv(output_path("cliff.csv"), index=False)
    shown = table.columns[4:]
    print(f"An easy fit takes {easy:.2f} s. All:\n{table[shown].mean().round(3).to_string()}")
    print(table["seconds"].quantile([0.5, 0.9, 0.95, 1]).round(1).to_string())
    for by in (["within", "censored"], "analyte"):
        print(table.groupby(by)[shown].mean().round(2).to_string(), flush=True)


def seeds():
    """The sd over 30 seeds of each limit of the curve, in posterior sds."""
    for n_pools, family in product((12, 40, 250), ("normal", "gengamma")):
        people = studies.study("lead", 8, [], np.random.default_rng(n_pools)).iloc[: 8 * n_pools]
        model = pb.Model("y ~ s(age)", people, pool="pool", family=family)
        ages = np.quantile(people["age"], np.linspace(0, 1, 11))
        bands = xr.concat([model.fit(k, progress=False).predict(ages) for k in range(30)], "seed")
        moves = bands[["lower", "upper"]].std("seed", ddof=1).to_dataarray() / bands["sd"].mean(
            "seed"
        )
        print(
            f"{n_pools} pools, {family}: typically {moves.median():.2f}, at most {moves.max():.2f}"
        )


def compared_draws(fit, at):
    """The linear predictor at the rows `at`, the coefficients, and σ with any shape."""
    posterior, draws = fit._posterior, fit._posterior.variables
    means = posterior.labelled(posterior.predictor_at(at), {"row": np.arange(len(at))})
    others = draws[[name for name in ("sigma", "shape") if name in draws]].to_dataarray()
    found = xr.Dataset({"means": means, "coefficients": draws["coefficient"], "others": others})
    return found.transpose("chain", "draw", ...)


def reference(name, model, at):
    """NUTS with the individuals as unknowns, run until it has converged. That takes minutes, so its
    draws are kept: delete them after changing the model."""
    if (path := output_path(f"reference {name}.nc")).exists():
        return xr.load_dataset(path)
    draws, rejection = 2000, 0.02
    while True:
        options = {"chains": 2, "tune": 700, "draws": draws, "target_accept": 1 - rejection}
        fit = model.fit(1, latent="sampled", progress=False, **options)
        found, divergent = compared_draws(fit, at), fit.check().sampler.figures["divergences"]
        size = min(float(diagnostic("ess", each).min()) for each in found.values())
        print(f"{name}: {options} gave ess {size:.0f}, {divergent} divergent", flush=True)
        if size >= LEAST_REFERENCE_ESS and not divergent:
            found.assign_attrs(ess=size, **options).to_netcdf(path)
            return xr.load_dataset(path)
        draws = int(draws * np.clip(1.5 * LEAST_REFERENCE_ESS / size, 1, 8))
        rejection /= 5 if divergent else 1


def compare(name, model, at):
    """The worst gap of means, in sds, and the range of the ratio of sds, over three seeds. Then
    that of the widths of the predicted means' 95% intervals. Every model has the log link."""
    exact, over = reference(name, model, at), ("chain", "draw")
    fits = [model.fit(seed, progress=False) for seed in (1, 2, 3)]
    fast = xr.concat([compared_draws(fit, at) for fit in fits], "seed")
    gap = np.abs(fast.mean(over) - exact.mean(over)) / exact.std(over)
    ratio = fast.std(over) / exact.std(over)
    found = [f"{k} {gap[k].max():.2f} sd, {ratio[k].min():.2f}-{ratio[k].max():.2f}" for k in gap]
    own, true = (
        np.exp(each["means"].quantile([0.025, 0.975], over)).diff("quantile")
        for each in (fast, exact)
    )
    found.append(f"widths {(own / true).min():.2f}-{(own / true).max():.2f}")
    chains = sum("chain_draws" in fit.options.get("laplace", {}) for fit in fits)
    print(f"{name}: {'; '.join(found)}; {chains} by chains; ess {exact.ess:.0f}", flush=True)


def real():
    cases = [(analyte, "lognormal") for analyte in ANALYTES] + [("pcb153", "gengamma")]
    for analyte, family in cases:
        formula = f"{analyte} ~ s(age, by=sex) + race"
        model = pb.Model(formula, cycle(analyte), family=family, **LAYOUT)
        people = model._spec.pools.table.sort_values("age")
        compare(f"{analyte}, {family}", model, people.iloc[:: len(people) // 20])


def steep():
    """Random pools on a curve that rises 55-fold, so that one member often holds most of a pool."""
    for sigma, size in ((0.3, 4), (0.6, 4), (1.0, 4), (1.6, 4), (0.6, 10), (1.0, 10)):
        rng, n = np.random.default_rng([size, int(10 * sigma)]), 600
        table = pd.DataFrame({"x": rng.uniform(0, 1, n), "pool": np.arange(n) // size})
        table["y"] = rng.lognormal(4 * table["x"] - sigma**2 / 2, sigma)
        table["y"] = table.groupby("pool")["y"].transform("mean")
        model = pb.Model("y ~ s(x)", table, pool="pool", family="lognormal")
        at = pd.DataFrame({"x": np.linspace(0.05, 0.95, 10)})
        compare(f"sigma {sigma}, pools of {size}", model, at)


def hard():
    at = pd.DataFrame(product([10.0, 25, 45, 70], ["female", "male"]), columns=["age", "sex"])
    for study in (("crp", 4, False, False), ("lead", 4, True, True), ("mercury", 4, False, True)):
        model = real_study(*study, 0)
        compare(
            " ".join(map(str, study)),
            model,
            at.astype(model._spec.pools.table.dtypes[["age", "sex"]]),
        )


if __name__ == "__main__":
    run_parts(
        __doc__,
        cliff=cliff,
        seeds=seeds,
        real=real,
        steep=steep,
        hard=hard,
        speed=speed,
    )
