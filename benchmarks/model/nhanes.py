"""The README's analysis on the CDC's pools of 2015-2016: its table, a batch, and a cold start."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import fresh, output_path, run_parts
from benchmarks.model.speed import seconds_of

ROOT = Path(__file__).parents[2]
CYCLE, TERMS = "2015-2016", "~ s(age, by=sex) + race"
DESIGN = {"pool": "pool", "share": "volume_share", "weight": "survey_weight"}
CELLS, BANDS = ["sex", "race", "age"], [20, 40, 60]


def weighted_mean(pools):
    """The design-based mean of some pools, with its linearised standard error."""
    share, n = pools["weight"] / pools["weight"].sum(), len(pools)
    mean = share @ pools["value"]
    squares = np.sum((share * (pools["value"] - mean)) ** 2)
    return pd.Series({"direct": mean, "se": np.sqrt(squares * n / max(n - 1, 1)), "pools": n})


def cells():
    """Compare the table's means with the weighted means of each cell's own pools."""
    people, rows = pb.datasets.nhanes_pooled(CYCLE), []
    for name in ("pcb153", "pbde47", "dde"):
        fit = pb.Model(f"{name} {TERMS}", people, **DESIGN).fit(seed=1)
        table = fit.table(by=CELLS, bins={"age": BANDS}, statistics="mean")
        labels = table.sort_values("age")["age"].unique()
        measured = people.dropna(subset=name)
        measured = measured.assign(age=np.array(labels)[np.digitize(measured["age"], BANDS)])
        pools = measured.groupby([*CELLS, "pool"], observed=True).agg(
            value=(name, "first"), weight=("survey_weight", "sum")
        )
        direct = pools.groupby(CELLS, observed=True).apply(weighted_mean)
        both = table.astype(dict.fromkeys(CELLS, str)).join(direct, on=CELLS).query("pools >= 3")
        within = (both["estimate"] - both["direct"]).abs() <= 2 * np.hypot(both["sd"], both["se"])
        overall, whole = fit.table(statistics="mean").iloc[0], weighted_mean(pools)["direct"]
        rows.append(
            {
                "analyte": name,
                "fit": f"{fit.model.family}, {fit.options['inference']}",
                "check": fit.check().passed,
                "cells": len(both),
                "within": within.sum(),
                "within, %": 100 * within.mean(),
                "overall": overall["estimate"],
                "sd": overall["sd"],
                "direct": whole,
                "gap, %": 100 * (overall["estimate"] / whole - 1),
            }
        )
    print(pd.DataFrame(rows).round(1).to_string(index=False))


def batch():
    """Every PCB congener of the cycle, the coplanar ones too, in one process."""
    start, cpu = time.perf_counter(), time.process_time()
    known = pb.datasets.nhanes_analytes(CYCLE)
    names = [name for name in known["name"] if name.startswith("pcb")]
    limits = {"below_limit": "{}_below_lod", "detection_limit": "{}_lod"}
    people = pb.datasets.nhanes_pooled(CYCLE, names)
    fits = pb.fit_batch(names, formula=TERMS, data=people, seed=1, **DESIGN, **limits)
    fitted = time.process_time() - cpu
    path = fits.report(output_path("pcbs.html"))
    print(
        f"{len(names)} congeners: {time.process_time() - cpu:.0f} CPU seconds, {fitted:.0f} of "
        f"them before the report; {time.perf_counter() - start:.0f} wall seconds; "
        f"{path.stat().st_size / 1e6:.1f} MB"
    )
    for name in names:
        if name in fits.failures:
            print(f"{name}: no fit. {fits.failures[name]}")
            continue
        failed = [f"{p.name}: {p.finding}" for p in fits[name].check().parts if p.passed is False]
        print(
            f"{name}, {fits[name].data.pool_below_limit.mean():.0%} below:", *failed or ["passed"]
        )


def _report_seconds():
    fit = pb.Model(f"pcb153 {TERMS}", pb.datasets.nhanes_pooled(CYCLE), **DESIGN).fit(seed=1)
    return seconds_of(fit.report, output_path("pcb153.html"))


def report():
    """The README's, each time in a new process, which has to import matplotlib."""
    print("CPU seconds:", sorted(round(fresh(_report_seconds), 1) for _ in range(3)))


def cold():
    """Install the package beside the present libraries, and run the README's script with no cache.

    Only NHANES's files are at hand.
    """
    pb.datasets.nhanes_pooled(CYCLE)
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    script = script.partition("import arviz")[0]
    with tempfile.TemporaryDirectory() as folder:
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", f"{folder}/site"]
        subprocess.run([sys.executable, *install, ROOT], check=True)
        caches = {name: f"{folder}/{name}" for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
        settings = {**os.environ, **caches, "PYTHONPATH": f"{folder}/site"}
        start, before = time.perf_counter(), os.times()
        call = [sys.executable, "-u", "-c", script]
        with subprocess.Popen(call, cwd=folder, env=settings, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            first = time.perf_counter() - start
            process.communicate()
        whole, after = time.perf_counter() - start, os.times()
        if not Path(folder, "report.html").exists():
            raise RuntimeError("The script left no report.")
    cpu = sum(after[2:4]) - sum(before[2:4])
    print(f"Wall seconds: {first:.1f} to the table, {whole:.1f} in all. CPU seconds: {cpu:.1f}")


def figure():
    """Draw the README's figure again."""
    fit = pb.Model(f"pcb153 {TERMS}", pb.datasets.nhanes_pooled(CYCLE), **DESIGN).fit(seed=1)
    ax = fit.plot(log=True)
    ax.figure.set_figheight(3.9)
    ax.figure.savefig(ROOT / "docs" / "images" / "pcb153.png", dpi=110)
    print(fit.table(bins={"age": BANDS}, statistics=["mean", "p95"]).round())


if __name__ == "__main__":
    run_parts(__doc__, cells=cells, batch=batch, report=report, cold=cold, figure=figure)
