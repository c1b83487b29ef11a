"""Run R's mgcv on pooled studies. It needs Rscript with mgcv (Debian's r-cran-mgcv)."""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True, eq=False)
class MgcvFit:
    cpu_seconds: float
    seconds: float
    estimate: np.ndarray
    sd: np.ndarray


def fit_mgcv(studies, grid):
    """Fit each `PooledData`, whose pools must be of one size, and evaluate it on `grid`."""
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "input"), Path(folder, "output")
        with given.open("wb") as file:
            for data in studies:
                order = np.argsort(data.pool_index, kind="stable")
                shape = data.n_pools, data.n_people // data.n_pools, len(grid)
                np.r_[shape, data.x[order], data.share[order], data.pool_value, grid].tofile(file)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), given, answer], check=True)
        rows = np.fromfile(answer).reshape(len(studies), -1)
    return [MgcvFit(row[0], row[1], *np.split(row[2:], 2)) for row in rows]
