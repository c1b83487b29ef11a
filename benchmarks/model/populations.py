"""Tables and curves from pools of real people, against the population that they were drawn from.

python -m benchmarks.model.populations [--parts tables curves censoring speed]

POOLED_BAYES_DATA must name the folder that holds data/nhanes_people.csv.gz and the real pools.
"""

import time
from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path, run_parts
from benchmarks.mgcv import fit_mgcv
from benchmarks.model import studies
from benchmarks.model.studies import AGES, CUTS, HELD_OUT, TUNED

ANALYTES = (*TUNED, *HELD_OUT)
STUDIES = {"tables": 6, "curves": 24, "censoring": 6, "speed": 5}
CELLS = {"by": ["sex", "age"], "bins": {"age": CUTS}}
BY_SEX = "y ~ s(age, by=sex)"


def fitted(formula, people, **options):
    return pb.Model(formula, people, pool="pool", **options).fit(1, "laplace", progress=False)


def drawn(part, analyte, size, strata):
    """The part's studies. No seed here was used to choose a constant."""
    for number in range(STUDIES[part]):
        seed = [*f"{part} {analyte} {strata}".encode(), size, number]
        yield studies.study(analyte, size, strata, np.random.default_rng(seed))


def show(title, rows, summary):
    """Print `summary` of each analyte's rows, of the held-out ones and of all."""
    groups = {name: rows[rows["analyte"] == name] for name in rows["analyte"].unique()}
    groups |= {"held out": rows[rows["analyte"].isin(HELD_OUT)], "all": rows}
    table = pd.DataFrame({name: summary(group) for name, group in groups.items()}).T
    print(f"\n{title}\n{table.round(2).to_string()}", flush=True)


def accuracy(rows):
    given = rows.dropna(subset="estimate")
    return {
        "covers %": 100 * given["truth"].between(given["lower"], given["upper"]).mean(),
        "error %": 100 * (given["estimate"] / given["truth"] - 1).abs().median(),
        "interval ±%": 50 * ((given["upper"] - given["lower"]) / given["estimate"]).median(),
        "withheld %": 100 * rows["estimate"].isna().mean(),
    }


def against_plain_mean(rows):
    squares = (rows[["estimate", "plain"]].div(rows["truth"], axis=0) - 1) ** 2
    return {"ratio of errors": np.sqrt(squares["estimate"].mean() / squares["plain"].mean())}


def sex_ratios(fit, analyte):
    truth = studies.true_ratios(analyte)
    table = fit.average_contrast("sex", "female", list(truth), bins=CELLS["bins"])
    return table.assign(analyte=analyte, truth=truth.to_numpy().ravel())


def tables():
    found, ratios = [], []
    for analyte, size, strata in product(ANALYTES, (4, 8), (["sex", "band"], [])):
        for people in drawn("tables", analyte, size, strata):
            fit = fitted(BY_SEX, people)
            truth = studies.truth(analyte)
            table = fit.table(**CELLS, statistics=list(truth)).assign(
                analyte=analyte,
                size=size,
                within=bool(strata),
                truth=truth.to_numpy().ravel(),
                plain=people.groupby(["sex", "band"])["y"].mean().repeat(truth.shape[1]).to_numpy(),
                family=fit.model.family,
                corrected="chain_draws" in fit.options["laplace"],
            )
            found.append(table)
            ratios.append(sex_ratios(fit, analyte))
        pd.concat(found).to_csv(output_path("population_tables.csv"), index=False)
    rows = pd.concat(found, ignore_index=True)
    for statistic, own in rows.groupby("statistic", sort=False):
        show(statistic, own, accuracy)
    for statistic, own in pd.concat(ratios).groupby("statistic"):
        show(f"Ratio of men's {statistic} to women's", own, accuracy)
    means = rows[rows["statistic"] == "mean"]
    show("Means from pools within cells", means[means["within"]], against_plain_mean)
    show("Corrected by chains, %", means, lambda r: 100 * r.groupby("within")["corrected"].mean())
    headline = rows[rows["statistic"].isin(["mean", "median", "p95"])]
    for design, own in headline.groupby(["statistic", "within", "size"]):
        print(*design, {name: round(float(value), 1) for name, value in accuracy(own).items()})


def curves():
    found = []
    for analyte in ANALYTES:
        truth, every = studies.true_curve(analyte), list(drawn("curves", analyte, 8, ["band"]))
        peers = fit_mgcv([pb.PooledData(p["age"], p["pool"], p["y"]) for p in every], AGES)
        for people, peer in zip(every, peers, strict=True):
            bands = fitted("y ~ s(age)", people).predict(AGES).to_dataframe()
            found.append(
                bands.assign(analyte=analyte, truth=truth, peer=peer.estimate, peer_sd=peer.sd)
            )
    rows = pd.concat(found, ignore_index=True)

    def summary(own):
        squares = (own[["estimate", "peer"]].div(own["truth"], axis=0) - 1) ** 2
        each = squares.groupby(own["analyte"]).mean()
        return {
            "error %": 100 * np.sqrt(squares["estimate"].mean()),
            "squared, over mgcv's": squares["estimate"].mean() / squares["peer"].mean(),
            "geometric mean of ratios": np.exp(np.log(each["estimate"] / each["peer"]).mean()),
            "covers %": accuracy(own)["covers %"],
            "mgcv covers %": 100
            * ((own["peer"] - own["truth"]).abs() < 1.96 * own["peer_sd"]).mean(),
            "negative limits": (own["lower"] < 0).sum(),
        }

    show("The mean curve by age", rows, summary)


def censored_curves(people, **options):
    """The mean curve with the lowest 30% of pools censored, and with limit/√2 filled in."""
    limit = people.groupby("pool")["y"].first().quantile(0.3)
    below = people["y"] < limit
    censored = people.assign(y=people["y"].clip(limit), below=below)
    filled = people.assign(y=people["y"].mask(below, limit / np.sqrt(2)))
    fits = {
        "censored": fitted("y ~ s(age)", censored, below_limit="below", **options),
        "filled in": fitted("y ~ s(age)", filled, **options),
    }
    return pd.DataFrame({name: fit.predict(AGES)["estimate"] for name, fit in fits.items()})


def censoring():
    def error(rows):
        return 100 * np.sqrt((rows[["censored", "filled in"]] ** 2).mean())

    found = [
        (censored_curves(people).div(studies.true_curve(name), axis=0) - 1).assign(analyte=name)
        for name in ANALYTES
        for people in drawn("censoring", name, 8, ["band"])
    ]
    show("Error from the population's curve, %", pd.concat(found), error)
    found = []
    for name, year in product(("pcb153", "pbde47", "dde"), range(2005, 2016, 2)):
        people = pd.read_csv(studies.data_file(f"nhanes_pooled_{year}_{year + 1}.csv"))
        people = people.dropna(subset=name).rename(columns={name: "y"})
        complete = fitted("y ~ s(age)", people, share="volume_share").predict(AGES)["estimate"]
        both = censored_curves(people, share="volume_share")
        found.append((both.div(complete.to_numpy(), axis=0) - 1).assign(analyte=name))
    print("\nReal pools: error from the fit to the complete values, %")
    print(pd.concat(found).groupby("analyte").apply(error).round(1).to_string())


def speed():
    seconds = {"lognormal": [], "gengamma": []}
    for people, family in product(drawn("speed", "mercury", 8, ["sex", "band"]), seconds):
        start = time.process_time()
        fitted(BY_SEX, people, family=family).table(**CELLS)
        seconds[family].append(time.process_time() - start)
    print(f"\nCPU seconds of a fit with its table, in turn\n{pd.DataFrame(seconds).round(2)}")


if __name__ == "__main__":
    run_parts(__doc__, tables=tables, curves=curves, censoring=censoring, speed=speed)
