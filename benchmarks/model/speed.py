"""The default fit's time and memory: beside mgcv in the same run, and as the job grows.

python -m benchmarks.model.speed [--parts cycles mosquitoes curve levels answers million]

Times are CPU seconds on one thread, from a table to the draws. Each is the median of some warm runs
with different seeds, and a peer's runs alternate with ours.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import fresh, run_parts
from benchmarks.model.studies import data_file


def mgcv(table, job):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), path, job]
        return float(subprocess.check_output(command, text=True))


def peak_memory():
    """In GB, on Linux. That of `resource` would count the parent process too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6


def seconds_of(job, *arguments):
    start = time.process_time()
    job(*arguments)
    return time.process_time() - start


def beside_mgcv(title, fit, table, job):
    fit(0)
    ours, theirs = [], []
    for turn in range(3):
        theirs.append(mgcv(table, job))
        ours += [seconds_of(fit, 5 * turn + seed) for seed in range(1, 6)]
    median, peer = np.median(ours), np.median(theirs)
    print(
        f"{title}: {median:.2f} s ({min(ours):.2f} to {max(ours):.2f}); mgcv {peer:.2f} s; "
        f"{median / peer:.1f} times",
        flush=True,
    )


def fitting(formula, table, **options):
    return lambda seed: pb.Model(formula, table, **options).fit(seed, progress=False)


def cycles():
    table = pb.datasets.nhanes_pooled("all", "pbde47")
    by_pool = {"y": ("pbde47_lipid", "first"), "age": ("age", "mean")}
    by_pool |= {name: (name, "first") for name in ("sex", "race", "year")}
    options = {"pool": "pool", "share": "volume_share", "family": "lognormal"}
    fit = fitting("pbde47_lipid ~ s(age, by=sex) + race + year", table, **options)
    beside_mgcv("Six cycles", fit, table.groupby("pool").agg(**by_pool), "cycles")


def mosquitoes():
    table = pd.read_csv(data_file("chicago_wnv.csv.gz"))
    table["day"] = pd.to_datetime(table["date"]).dt.day_of_year
    options = {"size": "n", "family": "binary", "link": "cloglog"}
    fit = fitting("positive ~ s(day) + species + (1 | trap)", table, **options)
    beside_mgcv("Chicago", fit, table, "mosquitoes")


def curve():
    data = pb.simulate("D2", n_people=100_000, seed=1).data
    members = data.x[np.argsort(data.pool_index, kind="stable")].reshape(data.n_pools, -1)
    table = pd.DataFrame({"x": data.x, "y": data.response, "pool": data.pool})
    fit = fitting("y ~ s(x)", table, pool="pool", family="normal")
    wide = pd.DataFrame(members).add_prefix("x").assign(y=data.pool_value)
    beside_mgcv("100,000 people", fit, wide, "curve")


def crossed_effects(n_levels):
    """Ten pools of 4 for each level, which lie within the levels of both factors."""
    rng = np.random.default_rng(1)
    a, b = rng.integers(0, n_levels, (2, 10 * n_levels))
    effects = rng.normal(0, 0.5, (2, n_levels))
    table = pd.DataFrame({"a": a, "b": b, "y": rng.normal(effects[0, a] + effects[1, b], 0.5)})
    return fitting("y ~ (1 | a) + (1 | b)", table, size=4, family="normal")


def curves_by_level(n_levels):
    """100 pools of 4 for each level."""
    rng, pool = np.random.default_rng(1), np.arange(400 * n_levels) // 4
    x, level = rng.random(pool.size), pool % n_levels
    y = rng.normal(np.sin(6 * x) + rng.normal(0, 0.5, n_levels)[level] * x, 0.5)
    table = pd.DataFrame({"x": x, "g": level, "pool": pool, "y": np.bincount(pool, y)[pool] / 4})
    return fitting("y ~ s(x, by=C(g))", table, pool="pool", family="normal")


def levels():
    crossed_effects(20)(0)
    for model, counts in (
        (crossed_effects, (100, 167, 300, 600, 1000, 1800)),
        (curves_by_level, (5, 30)),
    ):
        times = {n: np.median([seconds_of(model(n), seed) for seed in range(3)]) for n in counts}
        print(model.__name__, {n: round(float(each), 2) for n, each in times.items()}, flush=True)


def _answers():
    rng, n_people = np.random.default_rng(1), 200_000
    people = pd.DataFrame({"age": rng.uniform(12, 80, n_people)})
    people = people.assign(
        sex=rng.choice(["f", "m"], n_people), race=rng.choice(list("abcd"), n_people)
    )
    people = people.assign(band=people["age"] // 10).sort_values(["sex", "race", "band"])
    people["pool"] = np.arange(n_people) // 8
    people["y"] = rng.lognormal(people["age"] / 30 + 0.2 * (people["sex"] == "m"), 0.7)
    people["y"] = people.groupby("pool")["y"].transform("mean")
    few = people[people["pool"] % 100 == 0]
    small = fitting("y ~ s(age, by=sex) + race", few, pool="pool")(1)
    seconds_of(small.predict, people.iloc[:100_000])
    memory = peak_memory()
    print(f"predict on 100,000 rows: {memory:.2f} GB in all")
    with tempfile.TemporaryDirectory() as folder:
        small.report(Path(folder, "report.html"))
        start = time.process_time()
        fit = fitting("y ~ s(age, by=sex) + race", people, pool="pool")(1)
        print(f"200,000 people: fit {time.process_time() - start:.1f} s")
        print(
            f"save {seconds_of(fit.save, path := Path(folder, 'fit.nc')):.1f} s, "
            f"{path.stat().st_size / 1e6:.0f} MB"
        )
        print(f"table {seconds_of(fit.table, ['sex', 'age'], {'age': [20, 40, 60]}):.1f} s")
        print(
            f"report {seconds_of(pb.load(path).report, Path(folder, 'report.html')):.1f} s",
            flush=True,
        )


def answers():
    fresh(_answers)


def three_smooths(n_people):
    """Random pools of 4, in which the 1,000 levels vary too."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((n_people, 3)), columns=list("abc"))
    site, pool = rng.integers(0, 1000, n_people), np.arange(n_people) // 4
    mean = np.sin(6 * table.a) + table.b**2 + np.exp(-20 * (table.c - 0.5) ** 2)
    y = rng.normal(mean + rng.normal(0, 0.3, 1000)[site], 1.0)
    table = table.assign(site=site, pool=pool, y=np.bincount(pool, y)[pool] / 4)
    start = time.process_time()
    formula = "y ~ s(a) + s(b) + s(c) + (1 | site)"
    result = pb.Model(formula, table, pool="pool", family="normal").fit(1, progress=False)
    memory = peak_memory()
    return time.process_time() - start, memory, result.options["laplace"]["importance_ess"]


def million():
    for n_people in (100_000, 1_000_000):
        seconds, memory, size = fresh(three_smooths, n_people)
        print(
            f"{n_people:,} people: {seconds:.1f} s, {memory:.2f} GB; effective size {size:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(
        __doc__,
        cycles=cycles,
        mosquitoes=mosquitoes,
        curve=curve,
        levels=levels,
        answers=answers,
        million=million,
    )
