"""Fixtures and settings for all tests."""

import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from scipy.linalg import block_diag

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def outside():
    """The folder of outside data, which holds `data/` and `reference/`."""
    folder = os.environ.get("POOLED_BAYES_DATA")
    if not folder:
        pytest.skip("set POOLED_BAYES_DATA to the folder of outside data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def prior_precision():
    """θ's prior precision in a latent model at φ, as one whole matrix."""

    def precision(model, phi):
        level = model.roughness.projection / model.priors.polynomial_sd
        offset, matrix = model.extra_map
        curve = model.roughness.matrix(model.stiffness(phi)) + level.T @ level
        return block_diag(curve, np.diag(np.exp(offset + matrix @ phi)))

    return precision
