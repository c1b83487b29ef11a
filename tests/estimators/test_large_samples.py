"""What only large samples meet: the search from bins, and threads under fork and Dask."""

import multiprocessing
import os
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.smoothing import search, solver, threads

N_PEOPLE = 60_000


@pytest.mark.parametrize("name", ["D2", "peak", "whole-years"])
@pytest.mark.parametrize("design", ["random", "homogeneous"])
def test_the_descent_from_bins_ends_where_the_full_scan_does(name, design):
    data = pb.simulate(name, n_people=N_PEOPLE, design=design, seed=1).data
    assert (
        pb.smooth(data, grid=data.x[:1]).attrs["bandwidth"] == pb.select_bandwidth(data).bandwidth
    )


@pytest.mark.parametrize("guess", [1e-9, 0.004, 1.9, 50])
def test_a_poor_guess_is_corrected(guess):
    def criterion(h):
        return np.log(h / 0.125) ** 2 if h > 0.01 else np.nan

    choice = search.search_bandwidth(criterion, np.array([0.0, 1.0]), guess=guess)

    assert choice.bandwidth == pytest.approx(0.125)


@pytest.mark.parametrize("method", ["marginal", "average"])
@pytest.mark.filterwarnings(
    "ignore:.*upper edge of the search", "ignore:The .* estimator (is|assumes)"
)
def test_memory_is_linear_with_one_huge_pool_and_tied_x(method):
    rng = np.random.default_rng(1)
    x, pool = rng.integers(0, 30, N_PEOPLE), np.maximum(np.arange(N_PEOPLE) // 4, N_PEOPLE // 8)
    data = pb.PooledData(x, pool, rng.normal(size=pool.max() + 1)[pool])
    pb.smooth(pb.simulate(seed=1).data, method)
    tracemalloc.start()
    bands = pb.smooth(data, method, grid=[15])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(bands.estimate).all()
    assert peak < 1000 * N_PEOPLE


def test_one_huge_pool_does_not_choose_the_bandwidth():
    rng = np.random.default_rng(1)
    x, pool = np.linspace(0, 10, 8000), np.arange(8000) // 4
    y, chosen = np.sin(2 * x) + rng.normal(0, 0.3, x.size), []
    for labels in (pool, np.where((pool >= 500) & (pool < 700), 500, pool)):
        index = np.unique(labels, return_inverse=True)[1]
        value = np.bincount(index, y) / np.bincount(index)
        chosen.append(pb.select_bandwidth(pb.PooledData(x, index, value[index])).bandwidth)

    assert chosen[1] == pytest.approx(chosen[0], rel=0.3)


def smoothed(seed):
    data = pb.simulate(n_people=N_PEOPLE, seed=seed).data
    return pb.smooth(data, grid=[-1, 0, 1]).to_dataarray().values


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_threads_change_nothing_and_survive_fork_and_dask(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count(N_PEOPLE) == 1
    serial = smoothed(1)
    for module in (threads, solver):
        monkeypatch.setattr(module, "thread_count", lambda sample_size: 2)
    results = [smoothed(1)]
    results += dask.compute(*[dask.delayed(smoothed)(1) for _ in range(2)], scheduler="threads")
    if hasattr(os, "fork"):
        reading, writing = multiprocessing.Pipe(duplex=False)
        fork = multiprocessing.get_context("fork")
        child = fork.Process(target=lambda: writing.send(smoothed(1)), daemon=True)
        child.start()
        assert reading.poll(120)
        results.append(reading.recv())
        child.join()
    for result in results:
        assert_allclose(result, serial, rtol=1e-12)


def test_the_bootstrap_is_the_same_in_another_process():
    data, options = pb.simulate(seed=1).data, {"n_resamples": 20, "seed": 1}
    serial = pb.bootstrap(data, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert serial.identical(pb.bootstrap(data, executor=executor, **options))
