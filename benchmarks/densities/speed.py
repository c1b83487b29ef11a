"""CPU time against statsmodels' conditional density, and the growth of time and memory with N.

Run as ``python -m benchmarks.densities.speed``. The peer takes minutes; ``--no-peer`` leaves it
out.
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.densities.models import ASSAY_SD, MODELS, draw_pools

N_PEOPLE, SIZE = 3600, 2
GRID, Y_GRID = np.linspace(-0.4, 0.4, 50), np.linspace(0, 9, 200)
DESIGNS = ("random", "homogeneous")


def peer_seconds(rng):
    """Bandwidths by likelihood cross-validation, and the density on the grid, from individuals."""
    from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

    x = rng.uniform(-0.5, 0.5, N_PEOPLE)
    y = MODELS["gamma"](x).rvs(random_state=rng)
    at_x, at_y = (mesh.ravel() for mesh in np.meshgrid(GRID, Y_GRID))
    start = time.process_time()
    KDEMultivariateConditional([y], [x], "c", "c", bw="cv_ml").pdf(at_y, at_x)
    return time.process_time() - start


def measure(n_people, design, rng, runs):
    """The median CPU seconds of a call, and its peak of NumPy's memory in MB."""
    data = draw_pools("gamma", n_people, SIZE, design, rng)
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        pb.density(data, GRID, Y_GRID, ASSAY_SD)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    pb.density(data, GRID, Y_GRID, ASSAY_SD)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return {"design": design, "n_people": n_people, "seconds": np.median(seconds), "peak_mb": peak}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", action="store_true")
    rng = np.random.default_rng(1)
    peer = None
    if not parser.parse_args().no_peer:
        peer = peer_seconds(rng)
        print(f"statsmodels, {N_PEOPLE:,} individuals: {peer:.1f} s", flush=True)
    measure(N_PEOPLE, "random", rng, 1)  # loads the compiled code
    plan = ((N_PEOPLE, 9), (10 * N_PEOPLE, 3), (100 * N_PEOPLE, 1), (1_080_000, 1))
    table = pd.DataFrame([measure(n, design, rng, runs) for design in DESIGNS for n, runs in plan])
    if peer is not None:
        table["times_faster"] = (peer / table["seconds"]).where(table["n_people"] == N_PEOPLE)
    table.to_csv(output_path("density_speed.csv"), index=False)
    print(table.to_string(index=False, float_format="{:.4g}".format))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
