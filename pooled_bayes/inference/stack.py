"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.errors import writable_caches


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the notices of dependencies that a user can do nothing about."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")
        warnings.filterwarnings("ignore", module=r"(pytensor|numba|nutpie)(\.|$)")
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")
        yield


def library(name: str) -> Any:
    """Import PyMC, PyTensor, nutpie or ArviZ, without the notices that they print."""
    with quiet(), writable_caches():
        return importlib.import_module(name)


def as_tree(trace: Any) -> xr.DataTree:
    return trace if isinstance(trace, xr.DataTree) else trace.to_datatree()


def for_arviz(tree: xr.DataTree) -> Any:
    """The tree as the installed ArviZ takes it. The arrays are shared, not copied."""
    arviz = library("arviz")
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def diagnostic(name: str, draws: xr.DataArray, **options: Any) -> Floats:
    """ArviZ's "rhat", "ess" or "mcse" for each entry of the draws, flattened."""
    arviz = library("arviz")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # constant draws give NaN, which the caller judges
        found = getattr(arviz, name)(draws.to_dataset(name="draws"), **options)
    return np.asarray(found["draws"], dtype=float).ravel()


def leave_one_out(tree: xr.DataTree) -> tuple[Floats, Floats]:
    """Each observation's PSIS leave-one-out log predictive density, and its Pareto k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports high values of k
        found = library("arviz").loo(for_arviz(tree), pointwise=True)
    density = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    return np.asarray(density, dtype=float), np.asarray(found.pareto_k, dtype=float)
