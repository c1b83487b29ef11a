"""The clustered estimators on test scores within schools, and on CD4 counts within men.

Run as ``python -m benchmarks.clustered.real FOLDER``, where the folder holds ddk2011.csv (Duflo,
Dupas and Kremer, 2011) and macs_cd4.csv (the Multicenter AIDS Cohort Study).
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path

STUDIES = {
    "ddk2011.csv": ("percentile", "totalscore", "school", [10, 50, 90]),
    "macs_cd4.csv": ("time", "cd4", "person", [-1, 1, 4]),
}
ESTIMATORS = {"Local linear": pb.clustered.smooth, "Histospline": pb.clustered.histospline}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    figure, axes = plt.subplots(2, 3, figsize=(16, 9), sharey="row", layout="constrained")
    for (name, (x, response, cluster, grid)), row in zip(STUDIES.items(), axes, strict=True):
        columns = {"x": x, "response": response, "cluster": cluster}
        data = pb.clustered.read_clusters(folder / name, **columns, missing="drop")
        fits = {"Independent": pb.clustered.smooth(data, grid=grid, interval="independent")}
        for (title, estimator), ax in zip(ESTIMATORS.items(), row, strict=False):
            fits[title] = estimator(data, grid=grid)
            pb.clustered.plot_curve(estimator(data), data=data, ax=ax).set_title(title, pad=22)
        start = time.process_time()
        result = pb.clustered.fit(data, seed=1)
        print(f"\n{result}\n{time.process_time() - start:.0f} CPU seconds\n{result.check()}")
        result.plot(row[2]).set_title("Posterior", pad=34)
        fits["Posterior"] = result.predict(grid)
        print(
            pd.concat({k: v.to_dataframe()[["estimate", "sd"]] for k, v in fits.items()}).round(2)
        )
        for title in ESTIMATORS:
            shown = ("bandwidth", "bins", "correlation")
            print(title, {k: v for k, v in fits[title].attrs.items() if k in shown})
    figure.savefig(output_path("clustered_real.png"), dpi=100)


if __name__ == "__main__":
    main()
